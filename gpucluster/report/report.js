// The map and its controls. The user's text reaches the page only through textContent.
"use strict";

const byId = (id) => document.getElementById(id);
const GREY = "#c8c8c8";
const MARGIN = 14;
const MOST_IN_LEGEND = 80;

async function unpacked(text) {
  const bytes = Uint8Array.from(atob(text), (letter) => letter.charCodeAt(0));
  return new Response(new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"))).json();
}

const shade = (share) => `hsl(${265 - 2.1 * share} 70% ${28 + 0.27 * share}%)`;

function start(data) {
  const canvas = byId("map");
  const mapped = data.x.map((_, item) => item);
  let found = [];

  const method = () => data.methods[byId("method").value];
  const level = () => method().levels[byId("level").value];
  const clusterOf = (item) => level().of[method().finest[item]] ?? -1;
  const annotation = () => data.annotations[byId("coloring").value];
  const side = (target) => target.clientWidth - 2 * MARGIN;
  const placeOf = (target, item) => [MARGIN + data.x[item] * side(target), MARGIN + (1 - data.y[item]) * side(target)];
  const differenceColor = (item) => (data.differs[item] ? "#d62728" : GREY);

  function colorOf(item) {
    const coloring = byId("coloring").value;
    if (coloring === "cluster") return level().colors[clusterOf(item)] ?? GREY;
    if (coloring === "certainty") return shade(method().certainty[item]);
    if (coloring === "differs") return differenceColor(item);
    const { shares, codes, colors } = annotation();
    if (shares) return shares[item] < 0 ? GREY : shade(shares[item]);
    return colors[codes[item]] ?? GREY;
  }

  function legendRows() {
    const coloring = byId("coloring").value;
    if (coloring === "cluster") {
      const { sizes, colors, markers } = level();
      return sizes.map((size, at) => [colors[at], `${at} (${size.toLocaleString("en")})`, markers[at]]);
    }
    if (coloring === "certainty") return [0, 50, 100].map((share) => [shade(share), `${share / 100}`]);
    if (coloring === "differs") return [["#d62728", "The methods differ"], [GREY, "They agree"]];
    const { range, classes, colors } = annotation();
    if (range) return [[shade(0), `Lowest, ${range[0]}`], [shade(50), "Median"], [shade(100), `Highest, ${range[1]}`]];
    return classes.map((name, at) => [colors[at], name]);
  }

  function drawLegend() {
    const rows = legendRows().slice(0, MOST_IN_LEGEND).map(([color, name, more]) => {
      const [row, swatch, aside] = ["li", "span", "span"].map((tag) => document.createElement(tag));
      swatch.className = "swatch";
      swatch.style.background = color;
      aside.className = "aside";
      aside.textContent = more ?? "";
      row.append(swatch, `${name} `, aside);
      return row;
    });
    byId("legend").replaceChildren(...rows);
  }

  function drawPoints(target, color) {
    target.width = target.height = target.clientWidth * devicePixelRatio;
    const pen = target.getContext("2d");
    pen.scale(devicePixelRatio, devicePixelRatio);
    const radius = Math.min(6, Math.max(1.6, 90 / Math.sqrt(mapped.length)));
    const greyFirst = [...mapped].sort((a, b) => (color(a) !== GREY) - (color(b) !== GREY));
    for (const item of greyFirst) {
      pen.fillStyle = color(item);
      pen.beginPath();
      pen.arc(...placeOf(target, item), radius, 0, 2 * Math.PI);
      pen.fill();
    }
    return pen;
  }

  function drawNumbers(pen) {
    const members = level().sizes.map(() => []);
    for (const item of mapped) members[clusterOf(item)]?.push(placeOf(canvas, item));
    const middle = (places, axis) => places.map((place) => place[axis]).sort((a, b) => a - b)[places.length >> 1];
    Object.assign(pen, { font: "bold 13px system-ui", textAlign: "center", lineWidth: 3, strokeStyle: "#fff", fillStyle: "#111" });
    members.slice(0, MOST_IN_LEGEND).forEach((places, cluster) => {
      if (!places.length) return;
      pen.strokeText(cluster, middle(places, 0), middle(places, 1) + 4);
      pen.fillText(cluster, middle(places, 0), middle(places, 1) + 4);
    });
  }

  function described(item) {
    const cluster = clusterOf(item);
    const known = annotation()?.classes?.[annotation().codes[item]];
    return `${data.ids[item]}: ${cluster < 0 ? "in no cluster" : `cluster ${cluster}`}${known ? `, ${known}` : ""}`;
  }

  function draw() {
    const pen = drawPoints(canvas, colorOf);
    if (byId("coloring").value === "cluster") drawNumbers(pen);
    Object.assign(pen, { strokeStyle: "#000", lineWidth: 2 });
    for (const item of found.filter((item) => item < mapped.length).slice(0, 200)) {
      pen.beginPath();
      pen.arc(...placeOf(canvas, item), 8, 0, 2 * Math.PI);
      pen.stroke();
    }
    drawLegend();
    const shown = found.slice(0, 5).map((item) => described(item) + (item < mapped.length ? "" : " (not on the map)"));
    if (found.length > shown.length) shown.push(`and ${(found.length - shown.length).toLocaleString("en")} more`);
    byId("found").textContent = byId("search").value.trim() ? shown.join("; ") || "No item has that id." : "";
    if (byId("differences")) drawPoints(byId("differences"), differenceColor);
  }

  function chooseMethod() {
    const options = method().levels.map(({ sizes }, at) => {
      const chosen = at === method().level;
      return new Option(`${at}: ${sizes.length} cluster${sizes.length > 1 ? "s" : ""}${chosen ? " (the answer)" : ""}`, at, chosen, chosen);
    });
    byId("level").replaceChildren(...options);
    for (const part of document.querySelectorAll("[data-method]")) part.hidden = part.dataset.method !== byId("method").value;
    draw();
  }

  function search() {
    const wanted = byId("search").value.trim().toLowerCase();
    const matching = (test) => data.ids.flatMap((id, item) => (wanted && test(id.toLowerCase()) ? [item] : []));
    found = matching((id) => id === wanted);
    if (!found.length) found = matching((id) => id.includes(wanted));
    draw();
  }

  function hover(event) {
    const distance = (item) => Math.hypot(...placeOf(canvas, item).map((place, axis) => place - [event.offsetX, event.offsetY][axis]));
    const nearest = mapped.reduce((best, item) => (distance(item) < distance(best) ? item : best));
    const tip = byId("tip");
    tip.hidden = distance(nearest) > 12;
    tip.textContent = described(nearest);
    tip.style.left = `${Math.min(event.offsetX + 12, canvas.clientWidth * 0.6)}px`;
    tip.style.top = `${event.offsetY + 12}px`;
  }

  data.annotations.forEach(({ name }, at) => byId("coloring").add(new Option(name, at)));
  byId("method").addEventListener("change", chooseMethod);
  byId("level").addEventListener("change", draw);
  byId("coloring").addEventListener("change", draw);
  byId("search").addEventListener("input", search);
  canvas.addEventListener("mousemove", hover);
  canvas.addEventListener("mouseleave", () => (byId("tip").hidden = true));
  addEventListener("resize", draw);
  chooseMethod();
  document.body.dataset.ready = "yes";
}

unpacked(byId("map").dataset.packed).then(start);
