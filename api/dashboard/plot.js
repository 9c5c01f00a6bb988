// A stacked plot over time, whose past can be read with the pointer or the arrow keys.

import { clock, html, svg, update } from "./view.js";

export const windowMs = 120_000;
// Samples further apart than this are not joined: the node was away, or the tab was hidden.
export const gapMs = 5000;
const margin = { top: 8, bottom: 18 };

// The least round number that is at least n, and whose half is round too.
function roundUp(n) {
  const scale = 10 ** Math.floor(Math.log10(Math.max(n, 1)));
  return [2, 4, 6, 8, 10].find((step) => step * scale >= n) * scale;
}

export class Plot {
  #samples = [];
  // The time of the sample that is being read, or null for the latest.
  #cursor = null;

  // Each of options.series is {label, color, value(sample)}; a value of null leaves a gap.
  // Optional: top(samples) fixes the axis, limit(sample) draws a line, and bars draws bars.
  constructor(section, options) {
    this.options = options;
    this.title = section.querySelector("h2").textContent;
    this.headline = html("p", { class: "headline" });
    this.canvas = svg("svg", { class: "plot", role: "img", tabindex: 0 });
    this.legend = html("ul", { class: "legend" });
    section.append(this.headline, this.canvas, this.legend);

    this.canvas.addEventListener("pointermove", (event) => this.#point(event));
    this.canvas.addEventListener("keydown", (event) => this.#step(event));
    for (const type of ["pointerleave", "blur"]) this.canvas.addEventListener(type, () => this.#read(null));
    new ResizeObserver(() => this.draw(this.#samples)).observe(this.canvas);
  }

  #read(sample) {
    this.#cursor = sample?.time ?? null;
    this.draw(this.#samples);
  }

  #point(event) {
    const x = event.clientX - this.canvas.getBoundingClientRect().left;
    const distance = (sample) => Math.abs(this.x(sample.time) - x);
    this.#read(this.#samples.reduce((a, b) => (distance(b) < distance(a) ? b : a), this.#samples[0]));
  }

  #step(event) {
    const step = { ArrowLeft: -1, ArrowRight: 1 }[event.key];
    if (!step) return;
    event.preventDefault();
    const at = this.#samples.findIndex((sample) => sample.time === this.#cursor);
    this.#read(this.#samples[Math.max((at < 0 ? this.#samples.length - 1 : at) + step, 0)]);
  }

  draw(samples) {
    this.#samples = samples;
    const { width, height } = this.canvas.getBoundingClientRect();
    if (samples.length === 0 || width === 0) return;
    const { series, format, limit } = this.options;
    const latest = samples.at(-1);
    const stacked = (sample, layers) => series.slice(0, layers).reduce((sum, s) => sum + s.value(sample), 0);
    const top = this.options.top?.(samples) ?? roundUp(Math.max(...samples.map((s) => stacked(s, series.length))));
    // The plot starts out spanning 30 seconds, and widens as samples come.
    const span = Math.min(Math.max(latest.time - samples[0].time, 30_000), windowMs);
    const left = 12 + 6.2 * Math.max(format(top).length, format(top / 2).length);
    this.x = (time) => left + (width - left - 1) * (1 - (latest.time - time) / span);
    this.y = (value) => margin.top + (height - margin.top - margin.bottom) * (1 - value / top);

    const shapes = [];
    for (const value of [0, top / 2, top]) {
      shapes.push(
        svg("line", { class: "grid", x1: left, x2: width, y1: this.y(value), y2: this.y(value) }),
        svg("text", { x: left - 6, y: this.y(value) + 3.5, "text-anchor": "end" }, value ? format(value) : "0"),
      );
    }
    shapes.push(
      svg("text", { x: left, y: height - 3 }, `${Math.round(span / 1000)} s ago`),
      svg("text", { x: width, y: height - 3, "text-anchor": "end" }, "now"),
    );
    // The top layer goes first, so that where it is empty the one below shows.
    for (let i = series.length - 1; i >= 0; i--) {
      const layer = samples.map((s) => ({
        time: s.time, low: stacked(s, i), high: series[i].value(s) === null ? null : stacked(s, i + 1),
      }));
      const barWidth = Math.max(((width - left) * 1000) / span - 0.7, 1);
      shapes.push(...(this.options.bars ? this.#bars(layer, series[i].color, barWidth) : this.#areas(layer, series[i].color)));
    }
    if (limit) shapes.push(svg("path", { class: "limit rose", d: `M${left},${this.y(limit(samples[0]))}L${this.#line(samples, limit)}` }));

    const read = samples.find((sample) => sample.time === this.#cursor);
    if (read) shapes.push(svg("line", { class: "cursor", x1: this.x(read.time), x2: this.x(read.time), y1: this.y(0), y2: this.y(top) }));
    this.canvas.replaceChildren(...shapes);
    this.#describe(read ?? latest, read !== undefined);
  }

  #line(points, value) {
    return points.map((p) => `${this.x(p.time).toFixed(1)},${this.y(value(p)).toFixed(1)}`).join("L");
  }

  #areas(layer, color) {
    const runs = [];
    layer.forEach((point, i) => {
      if (point.high === null) return;
      const before = layer[i - 1];
      if (!before || before.high === null || point.time - before.time > gapMs) runs.push([]);
      runs.at(-1).push(point);
    });
    return runs.flatMap((run) => {
      const edge = `M${this.#line(run, (p) => p.high)}`;
      return [
        svg("path", { class: `area ${color}`, d: `${edge}L${this.#line([...run].reverse(), (p) => p.low)}Z` }),
        svg("path", { class: `edge ${color}`, d: `${edge}h0`, "stroke-linecap": "round" }),
      ];
    });
  }

  #bars(layer, color, width) {
    const bar = (p) => `M${this.x(p.time).toFixed(1)},${this.y(p.low).toFixed(1)}V${this.y(p.high).toFixed(1)}h${-width}V${this.y(p.low).toFixed(1)}Z`;
    return [svg("path", { class: `bar ${color}`, d: layer.filter((p) => p.high > p.low).map(bar).join("") })];
  }

  #describe(sample, isPast) {
    const { series, format, headline, footnotes } = this.options;
    const [figure, unit] = headline(sample);
    const aside = isPast ? `${unit} at ${clock(sample.time)}` : unit;
    update(this.headline, [html("strong", {}, figure), html("span", { class: "aside" }, ` ${aside}`)]);
    this.canvas.setAttribute("aria-label", `${this.title}: ${figure} ${aside}. The arrow keys read earlier values.`);
    const items = footnotes?.(sample) ?? series.map((s) => [s.color, s.label, format(s.value(sample))]);
    update(this.legend, items.map(([color, label, text]) => html("li", { class: color }, `${label} `, html("b", {}, text))));
  }
}
