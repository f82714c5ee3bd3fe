"use strict";

const body = document.querySelector("#scans tbody");
const rows = [...body.rows];
const headings = [...document.querySelectorAll("#scans th")];
const search = document.getElementById("search");
const show = document.getElementById("show");
const collator = new Intl.Collator(undefined, { numeric: true });

const textOf = (cell) => cell.querySelector("select, input")?.value ?? cell.textContent;

function isOfKind(row, kind) {
  if (kind === "unrated") return !row.querySelector(".rating").value;
  return !kind || row.dataset.kinds.split(" ").includes(kind);
}

function filter() {
  const words = search.value.toLowerCase().split(/\s+/);
  const shown = new Set();
  for (const row of rows) {
    const cells = [...row.querySelectorAll("td:not(.number)")];
    const text = cells.map((cell) => textOf(cell).toLowerCase()).join(" ");
    row.hidden = !(isOfKind(row, show.value) && words.every((word) => text.includes(word)));
    if (!row.hidden) shown.add(row.dataset.key);
  }
  for (const dot of document.querySelectorAll(".dot")) {
    dot.classList.toggle("faded", !shown.has(dot.dataset.key));
  }
  document.getElementById("shown").value = shown.size;
}

// Numbers start with the largest. Rows without a number stay last either way.
function sortBy(heading) {
  const numeric = heading.classList.contains("number");
  const current = heading.getAttribute("aria-sort");
  const descending = current ? current === "ascending" : numeric;
  const sign = descending ? -1 : 1;
  const compare = (first, second) => {
    const [a, b] = [first, second].map((row) => row.cells[heading.cellIndex]);
    if (!numeric) return sign * collator.compare(textOf(a), textOf(b));
    const [x, y] = [a, b].map((cell) => parseFloat(cell.dataset.value));
    return isNaN(x) - isNaN(y) || sign * (x - y) || 0;
  };
  for (const other of headings) other.removeAttribute("aria-sort");
  heading.setAttribute("aria-sort", descending ? "descending" : "ascending");
  body.append(...[...rows].sort(compare));
}

for (const heading of headings) heading.addEventListener("click", () => sortBy(heading));
search.addEventListener("input", filter);
show.addEventListener("change", filter);
// Coming back from a scan's page, the browser refills the controls.
window.addEventListener("pageshow", filter);
for (const link of document.querySelectorAll("[data-finding]")) {
  link.addEventListener("click", () => {
    show.value = link.dataset.finding;
    filter();
  });
}
