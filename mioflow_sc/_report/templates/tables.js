"use strict";
// Sorts, filters and saves the tables of tables.py. Their rows come from the CSV that each one saves.
const times = JSON.parse(document.getElementById("time-labels").textContent);
for (const figure of document.querySelectorAll(".table")) {
  const link = figure.querySelector(".button");
  const field = figure.querySelector("input");
  const body = figure.querySelector("tbody");
  const headers = [...figure.querySelectorAll("th")];
  const kinds = headers.map((header) => header.className);
  const whole = link.href;
  let table;
  let sorted;

  // Returns the header's line, and for each row its line and fields.
  function parse() {
    const bytes = Uint8Array.from(atob(whole.slice(whole.indexOf(",") + 1)), (c) => c.charCodeAt(0));
    const [head, ...lines] = new TextDecoder().decode(bytes).match(/(?:"[^"]*"|[^"\n])*\n/g);
    const rows = lines.map((line) => {
      const quoted = [...line.matchAll(/((?:"[^"]*")+|[^",\n]*)[,\n]/g)].map((match) => match[1]);
      const unquoted = quoted.map((text) => (text[0] === '"' ? text.slice(1, -1).replaceAll('""', '"') : text));
      // The apostrophe keeps a spreadsheet from taking a name for a formula.
      const fields = unquoted.map((text) => text.replace(/^'(?=[=+\-@\t\r])/, ""));
      return { line, fields, words: fields.map(format).join(" ").toLowerCase() };
    });
    for (const element of body.rows) rows[element.dataset.row].element = element;
    return { head, rows, first: rows.filter((row) => row.element) };
  }

  function format(text, column) {
    if (kinds[column] === "flag") return text === "True" ? "yes" : "no";
    if (kinds[column] !== "number" || text === "" || isNaN(text)) return text;
    const size = Math.abs(text);
    if (size >= 1000 && size < 1e9) return Math.round(text).toLocaleString("en");
    return size && size < 1e-4 ? Number(text).toExponential(2) : String(+Number(text).toPrecision(3));
  }

  function elementOf(row) {
    if (row.element) return row.element;
    row.element = document.createElement("tr");
    row.fields.forEach((text, column) => {
      const cell = row.element.insertCell();
      if (kinds[column] === "gene") {
        cell.append(Object.assign(document.createElement("a"), { className: "gene", href: "#trends", textContent: text }));
      } else {
        Object.assign(cell, { className: kinds[column], textContent: format(text, column) });
      }
      cell.classList.toggle("long", text.length > 30);
    });
    return row.element;
  }

  // Empty entries come last, in either direction. Times keep their order, and names sort as g2, g10.
  function order(rows, { column, sign }) {
    const names = new Intl.Collator("en", { numeric: true });
    const areTimes = rows.every(({ fields }) => fields[column] === "" || times.includes(fields[column]));
    const byText = areTimes ? (a, b) => times.indexOf(a) - times.indexOf(b) : names.compare;
    const compare = kinds[column] === "number" ? (a, b) => a - b : byText;
    return rows.sort(({ fields: { [column]: a } }, { fields: { [column]: b } }) =>
      a === "" || b === "" ? (a === "") - (b === "") : sign * compare(a, b),
    );
  }

  function update() {
    table ??= parse();
    // A row stays if it holds every word that was typed.
    const words = (field?.value ?? "").toLowerCase().split(" ").filter(Boolean);
    const rows = table.rows.filter((row) => words.every((word) => row.words.includes(word)));
    if (sorted) order(rows, sorted);
    const untouched = !sorted && !words.length;
    const shown = untouched ? table.first : rows.slice(0, figure.dataset.shown);
    body.replaceChildren(...shown.map(elementOf));
    shown.forEach((row, i) => row.element.classList.toggle("unprinted", i >= figure.dataset.printed));

    const count = (n) => n.toLocaleString("en");
    const matching = words.length ? `${count(rows.length)} of ${count(table.rows.length)} rows match. ` : "";
    const cut = shown.length < rows.length ? `${shown.length} of ${count(rows.length)} rows are shown.` : "";
    figure.querySelector(".count").textContent = matching + cut;
    link.textContent = words.length ? "Save these rows" : "Save CSV";
    URL.revokeObjectURL(link.href);
    const lines = ["\ufeff", table.head, ...rows.map((row) => row.line)];
    link.href = untouched ? whole : URL.createObjectURL(new Blob(lines, { type: "text/csv" }));
  }

  field?.addEventListener("input", update);
  // Each heading holds a button, so the keyboard reaches it too.
  headers.forEach((header, column) =>
    header.addEventListener("click", () => {
      sorted = { column, sign: sorted?.column === column ? -sorted.sign : 1 };
      headers.forEach((other) => other.removeAttribute("aria-sort"));
      header.setAttribute("aria-sort", sorted.sign > 0 ? "ascending" : "descending");
      update();
    }),
  );
}
