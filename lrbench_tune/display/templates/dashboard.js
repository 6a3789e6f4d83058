const latestRequest = {};

// The server renders each fragment, with the report's templates.
async function show(name, parameters) {
  const request = (latestRequest[name] = fetch(`${name}?${new URLSearchParams(parameters)}`).then(
    (response) => response.text(),
    () => '<p class="bad">The server does not answer. Start <code>lrbench-tune serve</code> again.</p>',
  ));
  const [html] = await Promise.all([request, plotlyLoaded]);
  if (latestRequest[name] !== request) return;
  const fragment = document.querySelector(`#${name} .fragment`);
  for (const plot of fragment.querySelectorAll(".js-plotly-plot")) Plotly.purge(plot);
  fragment.innerHTML = html;
  await drawPlots(fragment);
}

function compare() {
  const ticked = [...document.querySelectorAll("[name=runs]:checked")];
  document.querySelector(".jump").hidden = !ticked.length;
  show("compare", [...ticked.map((box) => ["runs", box.value]), ["metric", ticked[0]?.dataset.metric ?? ""]]);
}

const filters = document.querySelector("#filters");
const preview = document.querySelector("#preview form");
filters.addEventListener("change", () => filters.submit());
preview.addEventListener("input", () => show("preview", new FormData(preview)));
document.addEventListener("change", ({ target }) => target.name === "runs" && compare());
addEventListener("pageshow", () => {
  compare();
  show("preview", new FormData(preview));
});
