// The map and its controls. The user's text reaches the page only through textContent.
const GREY = "#c8c8c8";
const MARGIN = 14;
const MOST_IN_LEGEND = 80;
const SHADES = 10;

async function unpacked(text) {
  const bytes = Uint8Array.from(atob(text), (letter) => letter.charCodeAt(0));
  return new Response(new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"))).json();
}

const shade = (share) => `hsl(${265 - 2.1 * share} 70% ${28 + 0.27 * share}%)`;

const geneShade = (step) => (step ? `hsl(${40 - 5 * step} 90% ${72 - 4.4 * step}%)` : GREY);

function start(data) {
  const canvas = byId("map");
  const mapped = data.x.map((_, item) => item);
  let found = [];
  let gene;

  const method = () => data.methods[byId("method").value];
  const level = () => method().levels[byId("level").value];
  const clusterOf = (item) => level().of[method().finest[item]] ?? -1;
  const annotation = () => data.annotations[byId("coloring").value];
  const side = (target) => target.clientWidth - 2 * MARGIN;
  const placeOf = (target, item) => [MARGIN + data.x[item] * side(target), MARGIN + (1 - data.y[item]) * side(target)];
  const radius = Math.min(6, Math.max(1.6, 90 / Math.sqrt(mapped.length)));
  const greyFirst = (color) => [...mapped].sort((a, b) => (color(a) !== GREY) - (color(b) !== GREY));
  const differenceColor = (item) => (data.differs[item] ? "#d62728" : GREY);

  function colorOf(item) {
    const coloring = byId("coloring").value;
    if (gene) return geneShade(gene.shades.charCodeAt(item) - "a".charCodeAt(0));
    if (coloring === "cluster") return level().colors[clusterOf(item)] ?? GREY;
    if (coloring === "certainty") return shade(method().certainty[item]);
    if (coloring === "differs") return differenceColor(item);
    const { shares, codes, colors } = annotation();
    if (shares) return shares[item] < 0 ? GREY : shade(shares[item]);
    return colors[codes[item]] ?? GREY;
  }

  function legendRows() {
    const coloring = byId("coloring").value;
    if (gene) return [[geneShade(0), `${gene.symbol} lowest, ${gene.range[0]}`], [geneShade(SHADES), `${gene.symbol} highest, ${gene.range[1]}`]];
    if (coloring === "cluster") {
      const { sizes, colors, names, markers } = level();
      const best = sizes.map(() => []);
      for (const [cluster, symbol] of markers) best[cluster].push(symbol);
      const hints = level() === method().levels[method().level] ? method().hints : [];
      const about = (at) => [hints[at], best[at].slice(0, 4).join(", ")].filter(Boolean).join(": ");
      return sizes.map((size, at) => [colors[at], `${names[at]} (${size.toLocaleString("en")})`, about(at)]);
    }
    if (coloring === "certainty") return [0, 50, 100].map((share) => [shade(share), `${share / 100}`]);
    if (coloring === "differs") return [["#d62728", "The methods differ"], [GREY, "They agree"]];
    const { range, classes, colors } = annotation();
    if (range) return [[shade(0), `Lowest, ${range[0]}`], [shade(50), "Median"], [shade(100), `Highest, ${range[1]}`]];
    return classes.map((name, at) => [colors[at], name]);
  }

  function shortLegend() {
    const rows = legendRows();
    if (rows.length <= MOST_IN_LEGEND) return rows;
    return [...rows.slice(0, MOST_IN_LEGEND), ["transparent", `and ${rows.length - MOST_IN_LEGEND} more`]];
  }

  function drawLegend() {
    const rows = shortLegend().map(([color, name, more]) => {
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
    for (const item of greyFirst(color)) {
      pen.fillStyle = color(item);
      pen.beginPath();
      pen.arc(...placeOf(target, item), radius, 0, 2 * Math.PI);
      pen.fill();
    }
    return pen;
  }

  // List the [name, x, y] of the clusters, unless the colours show something that names would hide.
  function namePlaces() {
    if (!gene && byId("coloring").value !== "cluster") return [];
    const members = level().sizes.map(() => []);
    for (const item of mapped) members[clusterOf(item)]?.push(placeOf(canvas, item));
    const middle = (places, axis) => places.map((place) => place[axis]).sort((a, b) => a - b)[places.length >> 1];
    // A name stands above a small cluster, which it would hide.
    const height = (places) => middle(places, 1) + (places.length < mapped.length / 50 ? -radius - 3 : 4);
    return members.slice(0, MOST_IN_LEGEND).flatMap((places, at) => (places.length ? [[level().names[at], middle(places, 0), height(places)]] : []));
  }

  function drawNames(pen) {
    Object.assign(pen, { font: "bold 13px system-ui", textAlign: "center", lineWidth: 3, strokeStyle: "#fff", fillStyle: "#111" });
    for (const place of namePlaces()) {
      pen.strokeText(...place);
      pen.fillText(...place);
    }
  }

  function asSvg(target, color, names, legend) {
    const [size, perColumn] = [target.clientWidth, Math.floor(target.clientWidth / 18)];
    const width = size + 150 * Math.ceil(legend.length / perColumn);
    const svg = svgElement("svg", { viewBox: `0 0 ${width} ${size}`, "font-family": "sans-serif", "font-size": 12 });
    for (const item of greyFirst(color)) {
      const [cx, cy] = placeOf(target, item).map((place) => place.toFixed(1));
      svg.append(svgElement("circle", { cx, cy, r: radius.toFixed(1), fill: color(item) }));
    }
    for (const [name, x, y] of names) {
      svg.append(svgElement("text", { x, y, "text-anchor": "middle", "font-weight": "bold", "paint-order": "stroke", stroke: "#fff", "stroke-width": 3 }, name));
    }
    legend.forEach(([fill, name], at) => {
      const [x, y] = [size + 150 * Math.floor(at / perColumn), 4 + 18 * (at % perColumn)];
      svg.append(svgElement("rect", { x, y, width: 11, height: 11, fill }), svgElement("text", { x: x + 15, y: y + 10 }, name));
    });
    return svg;
  }

  function described(item) {
    const cluster = clusterOf(item);
    const known = annotation()?.classes?.[annotation().codes[item]];
    const symbol = data.symbols && data.symbols[item] !== data.ids[item] ? ` (${data.symbols[item]})` : "";
    return `${data.ids[item]}${symbol}: ${cluster < 0 ? "in no cluster" : `cluster ${level().names[cluster]}`}${known ? `, ${known}` : ""}`;
  }

  function draw() {
    const pen = drawPoints(canvas, colorOf);
    drawNames(pen);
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
    if (byId("gene").value.trim() && !gene) byId("found").textContent = "No gene on the map has that symbol or id.";
    if (byId("differences")) drawPoints(byId("differences"), differenceColor);
  }

  function chooseMethod() {
    const options = method().levels.map(({ sizes }, at) => {
      const chosen = at === method().level;
      const role = chosen ? " (the answer)" : sizes.length === method().nGroups ? " (the separate groups)" : "";
      return new Option(`${at}: ${sizes.length} cluster${sizes.length > 1 ? "s" : ""}${role}`, at, chosen, chosen);
    });
    byId("level").replaceChildren(...options);
    for (const part of document.querySelectorAll("[data-method]")) part.hidden = part.dataset.method !== byId("method").value;
    chooseLevel();
  }

  function chooseLevel() {
    showMarkers();
    draw();
  }

  function chooseGene(name) {
    const wanted = name.trim().toLowerCase();
    gene = data.genes.find(({ id }) => id.toLowerCase() === wanted) ?? data.genes.find(({ symbol }) => symbol.toLowerCase() === wanted);
    draw();
  }

  function showOnMap(id) {
    chooseGene(id);
    byId("gene").value = gene.symbol;
    byId("gene").scrollIntoView();
  }

  function search() {
    const wanted = byId("search").value.trim().toLowerCase();
    const matching = (test) => data.ids.flatMap((id, item) => (wanted && [id, data.symbols?.[item] ?? id].some((name) => test(name.toLowerCase())) ? [item] : []));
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

  const onMap = new Set(data.genes.map(({ id }) => id));
  const showMarkers = byId("markers") ? markerTable(method, level, (id) => onMap.has(id), showOnMap) : () => {};
  vectorForms.set(canvas, () => asSvg(canvas, colorOf, namePlaces(), shortLegend()));
  vectorForms.set(byId("differences"), () => asSvg(byId("differences"), differenceColor, [], []));
  byId("genes").append(...data.genes.map(({ symbol }) => new Option(symbol)));
  data.annotations.forEach(({ name }, at) => byId("coloring").add(new Option(name, at)));
  byId("method").addEventListener("change", chooseMethod);
  byId("level").addEventListener("change", chooseLevel);
  byId("coloring").addEventListener("change", () => chooseGene((byId("gene").value = "")));
  byId("gene").addEventListener("input", () => chooseGene(byId("gene").value));
  byId("search").addEventListener("input", search);
  canvas.addEventListener("mousemove", hover);
  canvas.addEventListener("mouseleave", () => (byId("tip").hidden = true));
  addEventListener("resize", draw);
  chooseMethod();
  document.body.dataset.ready = "yes";
}

unpacked(byId("map").dataset.packed).then(start);
