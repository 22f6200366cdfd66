// Sorts and filters the table of runs. Without this script the table and the links to each run still work.
'use strict';

const table = document.getElementById('table');
const headings = [...table.tHead.rows[0].cells];
const column = (key) => headings.findIndex((heading) => heading.dataset.key === key);
const field = (id) => document.getElementById(id);
const collator = new Intl.Collator('en', { numeric: true });
// NFKC turns subscripts into digits, so that Bi2Se3 finds Bi₂Se₃.
const plain = (text) => text.normalize('NFKC').toLowerCase();

const runs = [...table.tBodies[0].rows].map((row) => {
  const texts = [...row.cells].map((cell) => cell.textContent);
  const words = ['pk', 'name', 'formula', 'phase', 'z2'].map((key) => texts[column(key)]).join(' ');
  const [band, gap] = ['band_gap', 'minimum_gap'].map((key) => parseFloat(texts[column(key)]));
  return { row, texts, words: plain(words), band, gap };
});

function filter() {
  const words = plain(field('words').value).split(/[\s,]+/);
  const [phase, status] = [field('phase').value, field('status').value];
  const [band, least, most] = ['band', 'least', 'most'].map((id) => field(id).valueAsNumber);
  let shown = 0;
  for (const run of runs) {
    const passes =
      words.every((word) => run.words.includes(word)) &&
      (!phase || run.row.dataset.phase === phase) &&
      (!status || run.row.dataset.status === status) &&
      (Number.isNaN(band) || run.band >= band) &&
      (Number.isNaN(least) || run.gap >= least) &&
      (Number.isNaN(most) || run.gap <= most);
    run.row.hidden = !passes;
    shown += passes;
  }
  field('shown').value = `${shown} of ${runs.length} runs`;
}

// An empty cell comes last in either direction.
function sort(heading) {
  const sign = heading.getAttribute('aria-sort') === 'ascending' ? -1 : 1;
  const compare = heading.classList.contains('number') ? (a, b) => a - b : collator.compare;
  runs.sort((first, second) => {
    const [a, b] = [first.texts[heading.cellIndex], second.texts[heading.cellIndex]];
    return a && b ? sign * compare(a, b) : !a - !b;
  });
  headings.forEach((other) => other.removeAttribute('aria-sort'));
  heading.setAttribute('aria-sort', sign > 0 ? 'ascending' : 'descending');
  const body = table.tBodies[0];
  body.replaceChildren();
  for (const run of runs) body.append(run.row);
}

for (const heading of headings) {
  const button = document.createElement('button');
  button.append(...heading.childNodes);
  button.addEventListener('click', () => sort(heading));
  heading.append(button);
}
field('filters').addEventListener('input', filter);
field('filters').hidden = false;
window.addEventListener('pageshow', filter); // The browser may have restored the fields.
filter();
