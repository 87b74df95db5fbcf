"use strict";
// Draws the trends that lookup.py has packed. Names enter the page as text only.
{
  const get = (id) => document.getElementById(id);
  const data = JSON.parse(get("trend-data").textContent);
  const field = get("gene");
  const chart = get("chart");
  const lowered = data.genes.map((name) => name.toLowerCase());
  const unticked = new Set();
  const HEIGHT = 352;
  let gene = 0;

  const view = () => data.views[get("view").selectedIndex];
  // The first genes have whole trends, and the others their means at the sampled times.
  const isWhole = () => gene < data.nTrends;
  const packed = () => (isWhole() ? view().trends : view().means);
  const doubtOf = (group) => group.doubts[gene] ?? "";
  const decode = (text) => new DataView(Uint8Array.from(atob(text), (c) => c.charCodeAt(0)).buffer);

  // Rows of the time and the mean. A whole trend adds the band's edges, and the observed mean or null.
  function rowsOf(group) {
    const { columns, bytes, curves } = packed();
    const index = isWhole() ? gene : gene - data.nTrends;
    const scales = (packed().decoded ??= decode(packed().scales));
    const [low, step] = [0, 4].map((offset) => scales.getFloat32(8 * index + offset, true));
    const curve = curves.find(({ name }) => name === group.name);
    curve.decoded ??= decode(curve.values);
    return curve.times.map((time, t) => [
      time,
      ...columns.map((_, c) => {
        const place = bytes * ((index * curve.times.length + t) * columns.length + c);
        const code = curve.decoded[`getUint${8 * bytes}`](place, true);
        return code === 256 ** bytes - 1 ? null : low + code * step;
      }),
    ]);
  }

  function add(parent, tag, attributes, text = "") {
    const node = parent.appendChild(document.createElementNS(chart.namespaceURI, tag));
    for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
    node.textContent = text;
    return node;
  }

  const shortened = (text, most) => (text.length > most ? `${text.slice(0, most / 2)}…${text.slice(1 - most / 2)}` : text);

  // Draws the axes, and returns the functions that place a time and a value.
  function frame(values) {
    // With a view box, the chart shrinks whole where it is not drawn anew, as on paper.
    const width = chart.getBoundingClientRect().width || 860;
    chart.setAttribute("viewBox", `0 0 ${width} ${HEIGHT}`);
    const reachOf = (label) => 3.6 * label.length + 3; // Half of its width.
    const ticks = data.ticks.map(([time, label]) => [time, shortened(label, width / 24)]);
    const left = Math.max(58, reachOf(ticks[0][1]));
    const right = width - Math.max(12, reachOf(ticks.at(-1)[1]));
    const top = 10;
    const bottom = HEIGHT - 42;
    const least = Math.min(...values);
    const most = Math.max(...values);
    const rough = (most - least || Math.abs(most) || 1) / 6;
    const step = [1, 2, 5, 10].map((n) => n * 10 ** Math.floor(Math.log10(rough))).find((n) => n >= rough);
    const low = Math.floor(least / step);
    const high = Math.max(Math.ceil(most / step), low + 1);
    const [first] = ticks[0];
    const [last] = ticks.at(-1);
    const x = (time) => left + ((time - first) / (last - first)) * (right - left);
    const y = (value) => bottom - ((value / step - low) / (high - low)) * (bottom - top);
    for (let n = low; n <= high; n++) {
      add(chart, "line", { x1: left, x2: right, y1: y(n * step), y2: y(n * step), stroke: "#e5e9ed" });
      add(chart, "text", { x: left - 8, y: y(n * step) + 4, "text-anchor": "end" }, +(n * step).toPrecision(6));
    }
    const middle = { "text-anchor": "middle" };
    let taken = -Infinity;
    const lastLabel = right - reachOf(ticks.at(-1)[1]);
    for (const [time, label] of ticks) {
      add(chart, "line", { x1: x(time), x2: x(time), y1: bottom, y2: bottom + 5, stroke: "#566170" });
      const reach = reachOf(label);
      // The last time always gets its label.
      if (time < last && (x(time) - reach < taken || x(time) + reach > lastLabel)) continue;
      add(chart, "text", { x: x(time), y: bottom + 18, ...middle }, label);
      taken = x(time) + reach;
    }
    add(chart, "text", { x: (left + right) / 2, y: HEIGHT - 5, ...middle }, shortened(data.timeKey, width / 9));
    add(chart, "text", { transform: `translate(12 ${(top + bottom) / 2}) rotate(-90)`, ...middle }, view().unit);
    return [x, y];
  }

  function draw() {
    const banded = get("band").checked && isWhole();
    const observed = isWhole() ? 4 : 1;
    const shown = view().groups.filter((group) => !unticked.has(group));
    const curves = shown.map(rowsOf);
    const values = curves.flat().flatMap((row) => (banded ? row.slice(1) : [row[1], row[observed]]));
    chart.replaceChildren();
    chart.setAttribute("aria-label", `Trends of ${data.genes[gene]} by ${view().name}`);
    const [x, y] = frame(shown.length ? values.filter((value) => value !== null) : [0]);
    const points = (rows, c) => rows.map((row) => `${x(row[0])},${y(row[c])}`);
    shown.forEach((group, i) => {
      const rows = curves[i];
      const layer = (group.layer = add(chart, "g", { fill: group.color }));
      add(layer, "title", {}, group.name);
      if (banded) add(layer, "polygon", { points: [...points(rows, 2), ...points(rows, 3).reverse()], opacity: 0.13 });
      const style = { fill: "none", stroke: group.color, "stroke-width": 2.2 };
      add(layer, "polyline", { points: points(rows, 1), "stroke-dasharray": doubtOf(group) ? "6 4" : "none", ...style });
      for (const row of rows.filter((row) => row[observed] !== null)) {
        add(layer, "circle", { cx: x(row[0]), cy: y(row[observed]), r: 3.8, stroke: "white" });
      }
    });
    get("save-chart").href = `data:image/svg+xml,${encodeURIComponent(standalone(shown))}`;
  }

  // Returns the chart as a file, with the title and the legend that the page has around it.
  function standalone(groups) {
    const copy = chart.cloneNode(true);
    const { width } = chart.viewBox.baseVal;
    const band = get("band").checked && isWhole() ? [{ name: `Shaded: ${view().band}`, doubts: [], color: "#ddd" }] : [];
    const entries = [...groups, ...band];
    const height = 28 + HEIGHT + 18 * entries.length + 12;
    const size = { width, height, viewBox: `0 -28 ${width} ${height}` };
    for (const [name, value] of Object.entries(size)) copy.setAttribute(name, value);
    add(copy, "text", { x: 8, y: -8, "font-weight": "bold" }, heading());
    entries.forEach((entry, i) => {
      const y = HEIGHT + 18 * (i + 1);
      add(copy, "rect", { x: 8, y: y - 7, width: 18, height: 5, fill: entry.color });
      add(copy, "text", { x: 32, y }, entry.name + (doubtOf(entry) && ` (${doubtOf(entry)})`));
    });
    return new XMLSerializer().serializeToString(copy);
  }

  const heading = () => `${data.genes[gene]}, by ${view().name}${isWhole() ? "" : ": means at sampled times"}`;

  function legendEntry(group) {
    const [item, label, box, doubt] = ["li", "label", "input", "small"].map((tag) => document.createElement(tag));
    Object.assign(box, { type: "checkbox", checked: !unticked.has(group) });
    box.style.accentColor = group.color;
    box.addEventListener("change", () => {
      unticked[box.checked ? "delete" : "add"](group);
      draw();
    });
    const stress = (on) => view().groups.forEach((other) => other.layer?.classList.toggle("faint", on && other !== group));
    item.addEventListener("mouseenter", () => stress(!unticked.has(group)));
    item.addEventListener("mouseleave", () => stress(false));
    doubt.textContent = doubtOf(group) && ` (${doubtOf(group)})`;
    label.append(box, group.name, doubt);
    item.append(label);
    return item;
  }

  // As in the other tables, a spreadsheet must not take a name for a formula.
  function csvField(value) {
    if (typeof value !== "string") return value === null ? "" : +value.toPrecision(5);
    return `"${value.replace(/^[=+\-@\t\r]/, "'$&").replaceAll('"', '""')}"`;
  }

  function show() {
    const { name, groups } = view();
    const { columns } = packed();
    const rows = groups.flatMap((group) =>
      rowsOf(group).map((row) => [data.genes[gene], group.name, ...row, doubtOf(group)]),
    );
    const lines = [["gene", name, "time", ...columns, "doubt"], ...rows].map((row) => row.map(csvField).join());
    get("save-trends").href = `data:text/csv,${encodeURIComponent(`\ufeff${lines.join("\n")}\n`)}`;
    const file = `trends_${data.genes[gene].replace(/[^\w.-]/g, "_")}`;
    get("save-trends").download = `${file}.csv`;
    get("save-chart").download = `${file}.svg`;
    get("gene-status").textContent = heading();
    get("band").disabled = !isWhole();
    get("band-name").textContent = `Shade the ${view().band}`;
    get("legend").replaceChildren(...groups.map(legendEntry));
    draw();
  }

  function find() {
    const typed = field.value.trim().toLowerCase();
    const byIdentifier = data.identifiers.findIndex((name) => name && name.toLowerCase() === typed);
    const found = [data.genes.indexOf(field.value), lowered.indexOf(typed), byIdentifier].find((i) => i >= 0);
    gene = found ?? gene;
    show();
    if (found === undefined && typed) {
      get("gene-status").textContent = `The data have no gene “${field.value}”. Shown is ${data.genes[gene]}.`;
    }
    // A list of all genes would be slow to open.
    const alike = data.genes.filter((_, i) => lowered[i].startsWith(typed)).slice(0, 50);
    get("genes").replaceChildren(...alike.map((name) => new Option("", name)));
  }

  get("view").append(...data.views.map(({ name }) => new Option(name)));
  get("views").hidden = data.views.length < 2;
  get("band").checked = data.views[0].groups.length <= 4;
  field.value = data.genes[0];
  field.addEventListener("input", find);
  get("view").addEventListener("change", show);
  get("band").addEventListener("change", draw);
  addEventListener("resize", draw);
  document.addEventListener("click", ({ target }) => {
    if (!target.matches("a.gene")) return;
    field.value = target.textContent;
    get("view").selectedIndex = target.closest("#comparisons") ? 1 : 0;
    find();
  });
  find();
}
