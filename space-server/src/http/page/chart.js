// A line chart of the last minute.

const SPAN = 60;
const HEIGHT = 150;
const [LEFT, TOP, BOTTOM] = [58, 8, 20];

function shape(name, attributes, text = "") {
  const node = document.createElementNS("http://www.w3.org/2000/svg", name);
  Object.entries(attributes).forEach(([key, value]) => node.setAttribute(key, value));
  node.textContent = text;
  return node;
}

// The least of 1, 2, 4, 6 or 10 times a power of ten that is no less than the value.
function roundUp(value) {
  const power = 10 ** Math.floor(Math.log10(value));
  return power * [1, 2, 4, 6, 10].find((step) => step * power >= value);
}

export class Chart {
  // Each series is [name, colour]. The axis reaches `least` even when all is quiet.
  constructor(box, series, format, least) {
    Object.assign(this, { box, series, format, least, points: [] });
    new ResizeObserver(() => this.draw()).observe(box);
  }

  // A null value leaves a gap.
  add(seconds, values) {
    this.points = [...this.points.filter(([time]) => time >= seconds - SPAN), [seconds, values]];
    this.draw();
  }

  draw() {
    const width = this.box.clientWidth;
    const [now, latest] = this.points.at(-1) ?? [0, []];
    const top = roundUp(Math.max(this.least, ...this.points.flatMap(([, values]) => values)));
    const x = (time) => LEFT + (width - LEFT - 2) * (1 - (now - time) / SPAN);
    const y = (value) => TOP + (HEIGHT - TOP - BOTTOM) * (1 - value / top);
    const svg = shape("svg", { role: "img", "aria-label": "The last minute" });
    for (const value of [0, top / 2, top]) {
      svg.append(shape("line", { x1: LEFT, x2: width, y1: y(value), y2: y(value) }));
      svg.append(shape("text", { x: LEFT - 8, y: y(value) + 4, "text-anchor": "end" }, this.format(value)));
    }
    svg.append(shape("text", { x: LEFT, y: HEIGHT - 4 }, "1 min ago"));
    svg.append(shape("text", { x: width, y: HEIGHT - 4, "text-anchor": "end" }, "now"));

    const legend = Object.assign(document.createElement("div"), { className: "legend" });
    this.series.forEach(([name, colour], index) => {
      const steps = this.points.map(([time, values], position) => {
        if (values[index] === null) return "";
        const goesOn = position > 0 && this.points[position - 1][1][index] !== null;
        return `${goesOn ? "L" : "M"}${x(time)},${y(values[index])}h0`;
      });
      svg.append(shape("path", { class: colour, d: steps.join("") }));
      const key = Object.assign(document.createElement("span"), { className: colour });
      const figure = latest[index] == null ? "–" : this.format(latest[index]);
      key.append(`${name} `, Object.assign(document.createElement("b"), { textContent: figure }));
      legend.append(key);
    });
    this.box.replaceChildren(svg, legend);
  }
}
