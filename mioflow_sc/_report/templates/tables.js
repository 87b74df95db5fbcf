"use strict";
// A row stays if it holds every word that was typed.
for (const field of document.querySelectorAll(".table input")) {
  const rows = [...field.closest(".table").querySelectorAll("tbody tr")];
  const texts = rows.map((row) => [...row.cells].map((cell) => cell.textContent).join(" ").toLowerCase());
  field.addEventListener("input", () => {
    const words = field.value.toLowerCase().split(" ");
    rows.forEach((row, i) => (row.hidden = !words.every((word) => texts[i].includes(word))));
  });
}
