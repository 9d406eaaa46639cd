// Save a figure as SVG or PNG.
"use strict";

const byId = (id) => document.getElementById(id);
const PNG_WIDTH = 3600; // 300 dots to the inch at twelve inches
// For each canvas, a function that gives its content as an SVG element.
const vectorForms = new Map();

function svgElement(tag, attributes, text = "") {
  const element = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.textContent = text;
  return element;
}

function svgAddress(figure) {
  if (figure.src) return figure.src;
  const svg = vectorForms.get(figure)?.() ?? figure.cloneNode(true);
  for (const side of ["width", "height"]) svg.setAttribute(side, svg.viewBox.baseVal[side]);
  return `data:image/svg+xml,${encodeURIComponent(new XMLSerializer().serializeToString(svg))}`;
}

async function pngAddress(source) {
  const image = Object.assign(new Image(), { src: source });
  await image.decode();
  const canvas = Object.assign(document.createElement("canvas"), { width: PNG_WIDTH, height: (PNG_WIDTH * image.height) / image.width });
  const pen = Object.assign(canvas.getContext("2d"), { fillStyle: "#fff" });
  pen.fillRect(0, 0, canvas.width, canvas.height);
  pen.drawImage(image, 0, 0, canvas.width, canvas.height);
  return URL.createObjectURL(await new Promise((done) => canvas.toBlob(done)));
}

for (const button of document.querySelectorAll(".save button")) {
  button.addEventListener("click", async () => {
    const source = svgAddress(button.closest("[data-saved]").querySelector("img, svg, canvas"));
    const name = button.parentElement.dataset.name.toLowerCase().replaceAll(" ", "-");
    const href = button.value === "png" ? await pngAddress(source) : source;
    Object.assign(document.createElement("a"), { href, download: `${name}.${button.value}` }).click();
  });
}
