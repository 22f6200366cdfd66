"""The papers that a report may ask its reader to cite."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Paper:
    """A reference, with its DOI."""

    text: str
    doi: str


PAPERS = {
    'qe2009': Paper(
        'P. Giannozzi et al., J. Phys.: Condens. Matter 21, 395502 (2009)', '10.1088/0953-8984/21/39/395502'
    ),
    'qe2017': Paper('P. Giannozzi et al., J. Phys.: Condens. Matter 29, 465901 (2017)', '10.1088/1361-648X/aa8f79'),
    'pbe': Paper(
        'J. P. Perdew, K. Burke and M. Ernzerhof, Phys. Rev. Lett. 77, 3865 (1996)', '10.1103/PhysRevLett.77.3865'
    ),
    'oncv': Paper('D. R. Hamann, Phys. Rev. B 88, 085117 (2013)', '10.1103/PhysRevB.88.085117'),
    'dojo': Paper('M. J. van Setten et al., Comput. Phys. Commun. 226, 39 (2018)', '10.1016/j.cpc.2018.01.012'),
    'opfm2015': Paper('J. I. Mustafa et al., Phys. Rev. B 92, 165134 (2015)', '10.1103/PhysRevB.92.165134'),
    'opfm2016': Paper(
        'J. I. Mustafa, S. Coh, M. L. Cohen and S. G. Louie, Phys. Rev. B 94, 125151 (2016); arXiv:1607.04689',
        '10.1103/PhysRevB.94.125151',
    ),
    'spread': Paper('N. Marzari and D. Vanderbilt, Phys. Rev. B 56, 12847 (1997)', '10.1103/PhysRevB.56.12847'),
    'wannier90': Paper('G. Pizzi et al., J. Phys.: Condens. Matter 32, 165902 (2020)', '10.1088/1361-648X/ab51ff'),
    'disentanglement': Paper(
        'I. Souza, N. Marzari and D. Vanderbilt, Phys. Rev. B 65, 035109 (2001)', '10.1103/PhysRevB.65.035109'
    ),
    'projectability': Paper(
        'J. Qiao, G. Pizzi and N. Marzari, npj Comput. Mater. 9, 208 (2023)', '10.1038/s41524-023-01146-w'
    ),
    'flux': Paper('T. Fukui, Y. Hatsugai and H. Suzuki, J. Phys. Soc. Jpn. 74, 1674 (2005)', '10.1143/JPSJ.74.1674'),
    'centres': Paper('A. A. Soluyanov and D. Vanderbilt, Phys. Rev. B 83, 235401 (2011)', '10.1103/PhysRevB.83.235401'),
    'parities': Paper('L. Fu and C. L. Kane, Phys. Rev. B 76, 045302 (2007)', '10.1103/PhysRevB.76.045302'),
    'surface': Paper(
        'M. P. López Sancho, J. M. López Sancho and J. Rubio, J. Phys. F: Met. Phys. 15, 851 (1985)',
        '10.1088/0305-4608/15/4/009',
    ),
    'aiida': Paper('S. P. Huber et al., Sci. Data 7, 300 (2020)', '10.1038/s41597-020-00638-4'),
    'workflows': Paper('M. Uhrin et al., Comput. Mater. Sci. 187, 110086 (2021)', '10.1016/j.commatsci.2020.110086'),
}


class Citations:
    """Numbers the papers in the order in which a text cites them."""

    def __init__(self) -> None:
        self.papers: list[Paper] = []

    def __call__(self, *names: str) -> str:
        """Return the mark for these keys of `PAPERS`, as in ``[1, 2]``."""
        self.papers += [PAPERS[name] for name in names if PAPERS[name] not in self.papers]
        return f'[{", ".join(str(self.papers.index(PAPERS[name]) + 1) for name in names)}]'
