const plotlyLoaded = (async () => {
  const packed = await fetch(plotlySource);
  const script = document.createElement("script");
  script.textContent = await new Response(packed.body.pipeThrough(new DecompressionStream("gzip"))).text();
  document.head.append(script);
})();

async function drawPlots(parent) {
  await plotlyLoaded;
  const touch = matchMedia("(pointer: coarse)").matches;
  for (const figure of parent.querySelectorAll(".plot > script")) {
    const { data, layout } = JSON.parse(figure.textContent);
    if (touch) layout.dragmode = false; // or a finger could not scroll past the plot
    const config = { responsive: true, displaylogo: false, modeBarButtons: [["toImage", "resetScale2d"]] };
    await Plotly.newPlot(figure.parentElement, data, layout, config);
  }
}

// The first click puts the best first. Cells without a value stay last.
function sortBy(heading) {
  const table = heading.closest("table");
  const before = heading.getAttribute("aria-sort");
  const falling = before ? before === "ascending" : "falling" in heading.dataset;
  for (const other of table.querySelectorAll("th")) other.removeAttribute("aria-sort");
  heading.setAttribute("aria-sort", falling ? "descending" : "ascending");
  const rows = [...table.tBodies[0].rows].map((row) => {
    const cell = row.cells[heading.cellIndex];
    return { row, value: cell.dataset.value ?? cell.textContent.trim() };
  });
  const order = (a, b) => (isNaN(a - b) ? a.localeCompare(b) : a - b) * (falling ? -1 : 1);
  rows.sort((a, b) => !a.value - !b.value || order(a.value, b.value));
  table.tBodies[0].replaceChildren(...rows.map(({ row }) => row));
}

// The code is selected first, so that Ctrl-C works where the browser keeps the clipboard from the page.
async function copyCode(button) {
  const code = button.previousElementSibling;
  getSelection().selectAllChildren(code);
  try {
    await navigator.clipboard.writeText(code.textContent);
    button.textContent = "Copied";
  } catch {
    button.textContent = "Selected";
  }
}

document.addEventListener("click", ({ target }) => {
  if (target.matches("th button")) sortBy(target.parentElement);
  if (target.matches(".snippet button")) copyCode(target);
});
drawPlots(document);
