"use strict";
// Draws the trends that genes.py has packed. Names enter the page as text only.
{
  const get = (id) => document.getElementById(id);
  const data = JSON.parse(get("trend-data").textContent);
  const [field, chart] = [get("gene"), get("chart")];
  const unticked = new Set();
  let gene = 0;

  const view = () => data.views[get("view").selectedIndex];

  // Rows of the time, the mean, the band's edges, and the observed mean or null.
  function rowsOf(group) {
    const { lows, steps, columns } = view();
    group.bytes ??= new DataView(Uint8Array.from(atob(group.values), (c) => c.charCodeAt(0)).buffer);
    return group.times.map((time, t) => [
      time,
      ...columns.map((_, c) => {
        const step = group.bytes.getUint16(2 * ((gene * group.times.length + t) * columns.length + c), true);
        return step === data.missing ? null : lows[gene] + step * steps[gene];
      }),
    ]);
  }

  function add(parent, tag, attributes, text = "") {
    const node = parent.appendChild(document.createElementNS(chart.namespaceURI, tag));
    for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
    node.textContent = text;
    return node;
  }

  // Draws the axes, and returns the functions that place a time and a value.
  function frame(values) {
    const { width, height } = chart.getBoundingClientRect();
    const [left, right, top, bottom] = [58, width - 28, 10, height - 42];
    const [least, most] = [Math.min(...values), Math.max(...values)];
    const rough = (most - least || Math.abs(most) || 1) / 6;
    const step = [1, 2, 5, 10].map((n) => n * 10 ** Math.floor(Math.log10(rough))).find((n) => n >= rough);
    const low = Math.floor(least / step);
    const high = Math.max(Math.ceil(most / step), low + 1);
    const [first, last] = [data.ticks[0][0], data.ticks.at(-1)[0]];
    const x = (time) => left + ((time - first) / (last - first)) * (right - left);
    const y = (value) => bottom - ((value / step - low) / (high - low)) * (bottom - top);
    for (let n = low; n <= high; n++) {
      add(chart, "line", { x1: left, x2: right, y1: y(n * step), y2: y(n * step), stroke: "#e5e9ed" });
      add(chart, "text", { x: left - 8, y: y(n * step) + 4, "text-anchor": "end" }, +(n * step).toPrecision(6));
    }
    const middle = { "text-anchor": "middle" };
    let taken = -Infinity;
    for (const [time, label] of data.ticks) {
      add(chart, "line", { x1: x(time), x2: x(time), y1: bottom, y2: bottom + 5, stroke: "#566170" });
      const reach = 3.6 * label.length + 3;
      if (x(time) - reach < taken) continue;
      add(chart, "text", { x: x(time), y: bottom + 18, ...middle }, label);
      taken = x(time) + reach;
    }
    add(chart, "text", { x: (left + right) / 2, y: height - 5, ...middle }, data.timeKey);
    add(chart, "text", { transform: `translate(12 ${(top + bottom) / 2}) rotate(-90)`, ...middle }, view().unit);
    return [x, y];
  }

  function draw() {
    const banded = get("band").checked;
    const shown = view().groups.filter((group) => !unticked.has(group));
    const curves = shown.map(rowsOf);
    const values = curves.flat().flatMap((row) => (banded ? row.slice(1) : [row[1], row[4]]));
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
      add(layer, "polyline", { points: points(rows, 1), "stroke-dasharray": group.doubts[gene] ? "6 4" : "none", ...style });
      for (const row of rows.filter((row) => row[4] !== null)) {
        add(layer, "circle", { cx: x(row[0]), cy: y(row[4]), r: 3.8, stroke: "white" });
      }
    });
  }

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
    doubt.textContent = group.doubts[gene] && ` (${group.doubts[gene]})`;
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
    const { name, columns, groups } = view();
    const rows = groups.flatMap((group) =>
      rowsOf(group).map((row) => [data.genes[gene], group.name, ...row, group.doubts[gene]]),
    );
    const lines = [["gene", name, "time", ...columns, "doubt"], ...rows].map((row) => row.map(csvField).join());
    get("save-trends").href = `data:text/csv,${encodeURIComponent(`\ufeff${lines.join("\n")}\n`)}`;
    get("save-trends").download = `trends_${data.genes[gene].replace(/[^\w.-]/g, "_")}.csv`;
    get("gene-status").textContent = `${data.genes[gene]}, by ${name}`;
    get("band-name").textContent = `Shade the ${view().band}`;
    get("legend").replaceChildren(...groups.map(legendEntry));
    draw();
  }

  function find() {
    const typed = field.value.trim().toLowerCase();
    const exact = data.genes.indexOf(field.value);
    const found = exact >= 0 ? exact : data.genes.findIndex((name) => name.toLowerCase() === typed);
    if (found >= 0) gene = found;
    show();
    if (found < 0 && typed) {
      get("gene-status").textContent = `This page has no gene “${field.value}”. Shown is ${data.genes[gene]}.`;
    }
  }

  get("genes").append(...data.genes.map((name) => new Option("", name)));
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
  show();
}
