"use strict";
const byId = (id) => document.getElementById(id);
const data = JSON.parse(byId("fit-data").textContent);

function draw(tag, attributes, text = "") {
  const shape = document.createElementNS(byId("fit").namespaceURI, tag);
  for (const [name, value] of Object.entries(attributes)) shape.setAttribute(name, value);
  shape.textContent = text;
  byId("fit").append(shape);
}

// Maps the range of the values onto the pixels from `start` to `end`, with round ticks.
function axis(values, start, end) {
  const low = values.reduce((a, b) => Math.min(a, b));
  const span = values.reduce((a, b) => Math.max(a, b)) - low || 1;
  const power = 10 ** Math.floor(Math.log10(span / 3));
  const gap = power * [1, 2, 5, 10].find((factor) => span / (power * factor) <= 6);
  const first = Math.ceil(low / gap), count = Math.floor((low + span) / gap) - first + 1;
  return {
    at: (value) => start + (end - start) * (value - low) / span,
    ticks: Array.from({ length: count }, (_, k) => Number(((first + k) * gap).toPrecision(12))),
  };
}

// The same for milliseconds on the site's clock, with dates for ticks.
function dateAxis(values, start, end) {
  const low = values[0], span = values.at(-1) - low || 1, minute = 6e4, day = 1440 * minute;
  const minutes = [1 / 6, 1, 5, 15, 60, 180, 360, 720, ...[1, 2, 7, 14, 28, 91, 364].map((days) => 1440 * days)];
  const gap = minute * (minutes.find((each) => span / (each * minute) <= 6) ?? span / minute / 5);
  const first = Math.ceil(low / gap), count = Math.floor((low + span) / gap) - first + 1;
  return {
    at: (value) => start + (end - start) * (value - low) / span,
    ticks: Array.from({ length: count }, (_, k) => (first + k) * gap),
    text: (tick) => new Date(tick).toISOString().slice(...(gap >= day ? [0, 10] : tick % day ? [11, gap < minute ? 19 : 16] : [5, 10])),
  };
}

const rows = byId("sensors").tBodies[0].rows;
function showSensor(number) {
  document.querySelector(".chosen")?.classList.remove("chosen");
  rows[number].classList.add("chosen");
  const measured = data.measured[number], modelled = data.modelled[number];
  const x = (data.hasDates ? dateAxis : axis)(data.times, 70, 490);
  const y = axis([0, ...measured, ...modelled].filter((value) => value !== null), 285, 30);
  byId("fit").replaceChildren();
  draw("text", { x: 70, y: 16, "font-weight": "bold" }, rows[number].cells[0].textContent + (data.units[number] && `, in ${data.units[number]}`));
  draw("text", { x: 287, y: 324, "text-anchor": "middle" }, data.timeLabel);
  for (const tick of x.ticks) draw("text", { x: x.at(tick), y: 304, "text-anchor": "middle" }, (x.text ?? String)(tick));
  for (const tick of y.ticks) {
    draw("line", { x1: 70, x2: 490, y1: y.at(tick), y2: y.at(tick), stroke: "#e4e7ec" });
    draw("text", { x: 62, y: y.at(tick) + 4, "text-anchor": "end" }, tick);
  }
  let line = "";
  data.times.forEach((time, k) => {
    if (measured[k] === null || modelled[k] === null) return;
    line += `${k && modelled[k - 1] !== null ? "L" : "M"}${x.at(time)} ${y.at(modelled[k])}`;
    draw("circle", { cx: x.at(time), cy: y.at(measured[k]), r: data.times.length > 400 ? 1.4 : 2.8, fill: "#1c2330" });
  });
  draw("path", { d: line, fill: "none", stroke: "#d9541e", "stroke-width": data.times.length > 400 ? 1 : 2 });
}

byId("sensors").tBodies[0].addEventListener("focusin", (event) => showSensor(event.target.sectionRowIndex));
showSensor(data.first);
byId("sensors").parentElement.scrollTop = rows[data.first].offsetTop - 150;
