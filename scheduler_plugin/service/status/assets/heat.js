// The heat map: a block for each rack, with its nodes' compute above and their storage below.

import { byId } from "./dom.js";

const SIZES = [48, 40, 32, 26, 20, 16, 13, 11, 9, 8, 7, 6, 5, 4];
const SMALLEST_LABELLED = 16;
const LINE = 17;
const NAME_FONT = "10px system-ui, sans-serif";
const canvas = byId("heat");
const inOrder = new Intl.Collator("en", { numeric: true }).compare;
let shown = null;
let grouping = { key: null, zones: [] };

function group({ names, zones, racks }) {
  const key = [names, zones, racks].join();
  if (key === grouping.key) return grouping.zones;
  const sorted = (groups) => [...groups].sort(([one], [other]) => inOrder(one, other));
  const indices = [...names.keys()].sort((one, other) => inOrder(names[one], names[other]));
  const byZone = sorted(Map.groupBy(indices, (index) => zones[index]));
  grouping = { key, zones: byZone.map(([zone, nodes]) => [zone, sorted(Map.groupBy(nodes, (index) => racks[index]))]) };
  return grouping.zones;
}

function layOut(zones, stored, size, width) {
  const cells = [], labels = [];
  const gap = Math.max(5, Math.round(size / 2)), head = size >= SMALLEST_LABELLED ? LINE : 0;
  let y = 0;
  for (const [zone, racks] of zones) {
    labels.push({ text: zone || "no zone", x: 0, y, width, isZone: true });
    y += LINE + 2;
    let x = 0, tallest = 0;
    for (const [rack, nodes] of racks) {
      const squarish = nodes.length <= 8 ? nodes.length : Math.ceil(Math.sqrt(2.5 * nodes.length));
      const columns = Math.max(1, Math.min(nodes.length > 200 ? Infinity : squarish, Math.floor(width / size)));
      if (x && x + columns * size > width) [x, y, tallest] = [0, y + tallest + gap, 0];
      if (head) labels.push({ text: rack || "no rack", x, y, width: columns * size });
      let top = y + head;
      for (const [members, isStorage] of [[nodes, false], [nodes.filter((index) => stored?.[index] >= 0), true]]) {
        members.forEach((index, place) =>
          cells.push({ index, isStorage, x: x + (place % columns) * size, y: top + Math.floor(place / columns) * size }));
        top += Math.ceil(members.length / columns) * size;
      }
      tallest = Math.max(tallest, top - y);
      x += columns * size + gap;
    }
    y += tallest + 6;
  }
  return { cells, labels, size, height: y };
}

function loadOf(survey, index, resource) {
  if (resource) return survey.loads[resource]?.[index] ?? -1;
  const loads = Object.keys(survey.loads).map((name) => (name === "storage" ? -1 : survey.loads[name][index]));
  return Math.max(-1, ...loads);
}

// `resource` is empty for each node's fullest. `marked` has the names of the nodes to outline.
export function drawHeat(survey, resource, marked) {
  const isLarge = canvas.closest("main").classList.toggle("large", survey.names.length > 500);
  const width = canvas.clientWidth, zones = group(survey), tallest = isLarge || width < 500 ? 600 : 290;
  let layout;
  for (const size of SIZES) if ((layout = layOut(zones, survey.loads.storage, size, width)).height <= tallest) break;
  shown = { survey, ...layout };
  const { cells, labels, size, height } = layout, scale = Math.min(devicePixelRatio, 16000 / (height || 1));
  Object.assign(canvas, { width: width * scale, height: height * scale });
  canvas.style.height = `${height}px`;
  const pen = canvas.getContext("2d"), style = getComputedStyle(canvas);
  const [ink, quiet, line, card, compute, storage, reserved] =
    ["ink", "quiet", "line", "card", "compute", "storage", "reserved"].map((name) => style.getPropertyValue(`--${name}`));
  pen.scale(scale, scale);
  pen.textBaseline = "middle";
  for (const label of labels) {
    pen.font = `${label.isZone ? "600 " : ""}12px system-ui, sans-serif`;
    pen.fillStyle = label.isZone ? ink : quiet;
    let text = label.text;
    while (text.length > 2 && pen.measureText(text).width > label.width) text = `…${text.slice(2)}`;
    pen.fillText(text, label.x, label.y + LINE / 2);
  }
  pen.textAlign = "center";
  const side = size - (size >= SMALLEST_LABELLED ? 2 : 1);
  pen.font = NAME_FONT;
  const isNamed = size >= 40 && survey.names.every((name) => pen.measureText(name).width <= side - 2);
  const kept = new Set(survey.reserved.nodes), corner = Math.max(3, side / 3);
  for (const { index, isStorage, x, y } of cells) {
    const load = loadOf(survey, index, isStorage ? "storage" : resource);
    pen.globalAlpha = load < 0 ? 0.4 : 0.1 + 0.009 * Math.min(load, 100);
    pen.fillStyle = load < 0 ? line : isStorage ? storage : compute;
    pen.fillRect(x, y, side, side);
    pen.globalAlpha = 1;
    if (!isStorage && kept.has(survey.names[index])) {
      pen.fillStyle = reserved;
      pen.fill(new Path2D(`M${x + side} ${y}v${corner}l${-corner} ${-corner}z`));
    }
    pen.fillStyle = load > (isStorage ? 85 : 60) ? card : ink;
    if (size >= 26 && load >= 0) {
      pen.font = "11px system-ui, sans-serif";
      pen.fillText(load, x + side / 2, y + side / 2 - (isNamed ? 3 : 0));
    }
    if (isNamed) {
      pen.font = NAME_FONT;
      pen.fillText(survey.names[index], x + side / 2, y + side - 9);
    }
  }
  Object.assign(pen, { strokeStyle: ink, lineWidth: 2 });
  for (const { index, isStorage, x, y } of cells) {
    if (marked[isStorage ? "storage" : "compute"].has(survey.names[index])) pen.strokeRect(x + 1, y + 1, side - 2, side - 2);
  }
}

canvas.addEventListener("pointermove", ({ offsetX, offsetY }) => {
  const within = (start, point) => start <= point && point < start + shown.size;
  const cell = shown?.cells.find(({ x, y }) => within(x, offsetX) && within(y, offsetY));
  if (!cell) return;
  const { names, zones, racks, loads } = shown.survey, { index } = cell;
  const used = Object.entries(loads).filter(([, each]) => each[index] >= 0).map(([name, each]) => `${name} ${each[index]}%`);
  if (shown.survey.reserved.nodes.includes(names[index])) used.push("room reserved");
  byId("node").textContent = `${[names[index], racks[index], zones[index]].filter(Boolean).join(", ")}: ${used.join(", ")}`;
});
