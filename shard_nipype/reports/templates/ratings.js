// Ratings come from the file that the last group call read, and from what this browser has kept
// since. For each scan the later one holds. Those of scans that are not listed are saved too.
const save = document.getElementById("save");
const inFile = new Map(JSON.parse(save.dataset.saved));
const ratings = new Map(inFile);
const storageKey = `shard-nipype ratings ${location.pathname}`;
let unsaved = 0;

function kept() {
  try {
    return new Map(JSON.parse(localStorage.getItem(storageKey)));
  } catch {
    return new Map(); // The browser keeps nothing for this page.
  }
}

function restore() {
  const stored = kept();
  for (const [scan, entry] of stored) {
    if (entry.time > (ratings.get(scan)?.time ?? "")) ratings.set(scan, entry);
  }
  for (const row of rows) {
    const entry = ratings.get(row.dataset.key);
    row.querySelector(".rating").value = entry?.rating ?? "";
    row.querySelector(".comment").value = entry?.comment ?? "";
  }
  report();
}

function report() {
  const count = [...ratings].filter(([scan, entry]) => entry !== inFile.get(scan)).length;
  const text = `${count} not yet in ${save.dataset.file}`;
  document.getElementById("unsaved").textContent = count ? text : "";
}

function remember(row) {
  const entry = {
    rating: row.querySelector(".rating").value,
    comment: row.querySelector(".comment").value,
    time: new Date().toISOString(),
    result: row.dataset.result,
  };
  ratings.set(row.dataset.key, entry);
  try {
    localStorage.setItem(storageKey, JSON.stringify([...kept().set(row.dataset.key, entry)]));
  } catch {
    unsaved += 1;
  }
  report();
}

// On one line, and never what a spreadsheet would take for a formula.
function cell(text) {
  const line = text.replace(/\s+/g, " ").trim().replace(/^(?='*[=+\-@])/, "'") || "n/a";
  return line.includes('"') ? `"${line.replaceAll('"', '""')}"` : line;
}

function download() {
  const fields = ["rating", "comment", "time", "result"];
  const lines = [["scan", ...fields]];
  for (const [scan, entry] of ratings) lines.push([scan, ...fields.map((name) => entry[name])]);
  const text = lines.map((line) => line.map(cell).join("\t") + "\n").join("");
  const link = document.createElement("a");
  link.href = URL.createObjectURL(new Blob([text], { type: "text/tab-separated-values" }));
  link.download = save.dataset.file;
  link.click();
  unsaved = 0;
  const advice = `Saved. Put ${save.dataset.file} beside this page.`;
  document.getElementById("unsaved").textContent = advice;
}

function move(row, step) {
  const visible = [...body.rows].filter((other) => !other.hidden);
  (row ? visible[visible.indexOf(row) + step] : visible[0])?.focus();
}

function onKey(event) {
  if (event.ctrlKey || event.metaKey || event.altKey || event.isComposing) return;
  const row = event.target.closest("#scans tbody tr");
  const key = event.key.toLowerCase();
  if (event.target.matches("input, #show")) {
    if (key === "enter" || key === "escape") row?.focus();
    return;
  }
  const choices = row?.querySelector(".rating");
  if (key === "j" || (key === "arrowdown" && event.target === row)) move(row, 1);
  else if (key === "k" || (key === "arrowup" && event.target === row)) move(row, -1);
  else if (key === "s") download();
  else if (row && key === "c") row.querySelector(".comment").focus();
  else if (row && key === "o" && row.querySelector("a")) window.open(row.querySelector("a").href);
  else if (row && /^\d$/.test(key) && Number(key) < choices.length) {
    choices.selectedIndex = Number(key);
    remember(row);
  } else return;
  event.preventDefault();
}

body.addEventListener("input", (event) => remember(event.target.closest("tr")));
document.addEventListener("keydown", onKey);
save.addEventListener("click", download);
window.addEventListener("pageshow", () => {
  restore();
  filter();
});
window.addEventListener("beforeunload", (event) => unsaved && event.preventDefault());
