// Tables that can be sorted and searched.
const MOST_ROWS = 300;
const collator = new Intl.Collator("en", { numeric: true });

function compared(first, second) {
  const [a, b] = [first, second].map((cell) => Number(String(cell ?? "").replace(/[,%*]/g, "") || -Infinity));
  return Number.isNaN(a) || Number.isNaN(b) ? collator.compare(first, second) : (a > b) - (a < b);
}

// Make the headings buttons, which call `sort` with their column and 1 or -1.
function sortByHeadings(table, sort) {
  const headings = [...table.tHead.rows[0].cells];
  headings.forEach((heading, column) => {
    const button = Object.assign(document.createElement("button"), { type: "button", textContent: heading.textContent });
    heading.replaceChildren(button);
    heading.addEventListener("click", () => {
      const rising = heading.getAttribute("aria-sort") !== "ascending";
      for (const other of headings) other.removeAttribute("aria-sort");
      heading.setAttribute("aria-sort", rising ? "ascending" : "descending");
      sort(column, rising ? 1 : -1);
    });
  });
}

for (const table of document.querySelectorAll("table.sortable")) {
  const [body] = table.tBodies;
  sortByHeadings(table, (column, sign) => {
    body.append(...[...body.rows].sort((a, b) => sign * compared(a.cells[column].textContent, b.cells[column].textContent)));
  });
}

for (const input of document.querySelectorAll("[data-filters]")) {
  input.addEventListener("input", () => {
    const wanted = input.value.trim().toLowerCase();
    for (const row of byId(input.dataset.filters).tBodies[0].rows) row.hidden = !row.textContent.toLowerCase().includes(wanted);
  });
}

// Hide the markers' columns that say nothing: ids that repeat the symbols, empty ones, and shares that are all 100%.
function hideIdleColumns(table, markers) {
  const [SYMBOL, ID, INSIDE, OUTSIDE] = [1, 2, 4, 5];
  const areAllPresent = markers.every((row) => row[INSIDE] >= 0.995 && row[OUTSIDE] >= 0.995);
  const isIdle = (column) => {
    if (column === ID) return markers.every((row) => row[ID] === row[SYMBOL]);
    if (areAllPresent && [INSIDE, OUTSIDE].includes(column)) return true;
    return markers.every((row) => row[column] === null);
  };
  const idle = [...table.rows[0].cells].map((_, column) => isIdle(column));
  for (const row of table.rows) [...row.cells].forEach((cell, column) => (cell.hidden = idle[column]));
}

// Return a function that fills the marker table for the method and level that are chosen.
function markerTable(method, level, isOnMap, showOnMap) {
  let order = () => 0;

  function rowOf([cluster, symbol, id, change, inside, outside, auc, p]) {
    const row = document.createElement("tr");
    const sibling = byId("against").value === "sibling" ? ` against ${level().names[method().siblings[cluster]]}` : "";
    const percent = (share) => (share === null ? "" : `${Math.round(100 * share)}%`);
    const cells = [level().names[cluster] + sibling, symbol, id === symbol ? "" : id, change?.toFixed(2) ?? "", percent(inside), percent(outside), auc?.toFixed(2) ?? "", p ? p.toExponential(0) : p === 0 ? "< 1e-300" : ""];
    cells.forEach((textContent, at) => Object.assign(row.insertCell(), { textContent, className: at > 2 ? "number" : "" }));
    if (isOnMap(id)) {
      const button = Object.assign(document.createElement("button"), { type: "button", textContent: symbol });
      button.addEventListener("click", () => showOnMap(id));
      row.cells[1].replaceChildren(button);
    }
    return row;
  }

  function fill() {
    const [wanted, cluster] = [byId("marker-search").value.trim().toLowerCase(), byId("marked").value];
    const all = byId("against").value === "sibling" ? method().siblingMarkers : level().markers;
    const rows = all
      .filter((row) => (cluster === "all" || row[0] === Number(cluster)) && `${row[1]} ${row[2]}`.toLowerCase().includes(wanted))
      .sort(order);
    byId("markers").tBodies[0].replaceChildren(...rows.slice(0, MOST_ROWS).map(rowOf));
    hideIdleColumns(byId("markers"), all);
    byId("marker-count").textContent = rows.length > MOST_ROWS ? `The first ${MOST_ROWS} of ${rows.length} are shown.` : rows.length ? "" : "No marker to show.";
  }

  sortByHeadings(byId("markers"), (column, sign) => {
    order = (a, b) => sign * compared(a[column], b[column]);
    fill();
  });
  for (const id of ["marked", "against", "marker-search"]) byId(id).addEventListener("input", fill);
  return () => {
    const hasSiblings = level() === method().levels[method().level] && method().siblingMarkers.length > 0;
    byId("against").disabled = !hasSiblings;
    if (!hasSiblings) byId("against").value = "rest";
    byId("marked").replaceChildren(new Option("all", "all"), ...level().names.map((name, at) => new Option(name, at)));
    fill();
  };
}
