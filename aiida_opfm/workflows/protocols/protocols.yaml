default_protocol: balanced
default_inputs:
  scf:
    kpoints_distance: 0.3
    pw:
      parameters:
        CONTROL:
          calculation: scf
        SYSTEM:
          # Narrow enough to leave a gap of 0.2 eV alone, and wide enough for a semimetal to converge.
          occupations: smearing
          smearing: gaussian
          degauss: 0.005
        ELECTRONS:
          mixing_beta: 0.5
          electron_maxstep: 80
          diago_full_acc: true
  nscf:
    pw:
      parameters:
        ELECTRONS:
          # Enough for the spread to 1e-4 of its value. The larger subspace halves the iterations.
          diago_thr_init: 1.0e-6
          diago_david_ndim: 4
          diago_full_acc: true
  conv_thr_per_atom: 1.0e-8
  max_refinements: 1
  model_refinements: 2
# Under the user's own settings. Moments slosh between the sites unless the mixing is cautious.
magnets:
  # No protocol converges less tightly than this: pw.x does not impose the symmetry that exchanges two sublattices.
  conv_thr_per_atom: 1.0e-8
  scf:
    # The second try mixes less. After it comes one with a wider smearing.
    max_iterations: 2
    pw:
      parameters:
        ELECTRONS:
          mixing_beta: 0.35
          electron_maxstep: 100
protocols:
  survey:
    description: The phase of many crystals, on the mesh of fast, with spinors only where the answer is in doubt.
    kpoints_distance: 0.3
    soc_from: states
    orient: true
    steps_as_jobs: true
    check_bands: false
    skip_touching: true
    theta: false
    polish: true
    max_refinements: 0
    max_band_overlap: 1.0
    model_metals: false
    num_check_points: 8
    # In place of 4. It saves a third of pw.x's time, and moves a level by some meV, which the check by spinors shows.
    scalar_cutoff_ratio: 2.5
    conv_thr_per_atom: 1.0e-7
    nscf:
      pw:
        parameters:
          ELECTRONS:
            diago_thr_init: 1.0e-5
  fast:
    description: Topology and a first set of functions, on a coarse mesh.
    kpoints_distance: 0.3
  balanced:
    description: Functions that interpolate the bands well.
    kpoints_distance: 0.15
  stringent:
    description: A fine mesh and tight thresholds, with a check of the interpolated bands.
    kpoints_distance: 0.1
    check_bands: true
    conv_thr_per_atom: 1.0e-10
    scf:
      kpoints_distance: 0.15
    nscf:
      pw:
        parameters:
          ELECTRONS:
            diago_thr_init: 1.0e-9
