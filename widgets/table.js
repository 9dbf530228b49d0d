// A table whose rows can be picked by mouse or keyboard. Cells are set as text, never as HTML.

function render({ model, el }) {
  el.classList.add("d3po-table");

  function pick(index) {
    model.send({ row: index });
  }

  function reveal() {
    const picked = model.get("picked");
    const body = el.querySelector("tbody");
    while (picked >= body.rows.length && body.rows.length < model.get("cells").length - 1) extend();
    mark();
    // Only the table scrolls, never the notebook.
    const row = body.rows[picked];
    const hidden = row && (row.offsetTop < el.scrollTop + row.offsetHeight
      || row.offsetTop + row.offsetHeight > el.scrollTop + el.clientHeight);
    if (hidden) el.scrollTop = row.offsetTop - el.clientHeight / 2;
  }

  function mark() {
    el.querySelectorAll("tbody tr").forEach((row, index) =>
      row.setAttribute("aria-selected", index === model.get("picked")));
  }

  // Rows are added as they are scrolled to: a thousand at once would slow the whole page.
  function extend() {
    const body = el.querySelector("tbody");
    const first = body.rows.length;
    model.get("cells").slice(first + 1, first + 51).forEach((cells, offset) => {
      const row = body.insertRow();
      for (const text of cells) row.insertCell().textContent = text;
      row.tabIndex = 0;
      row.classList.toggle("d3po-tentative", cells.at(-1).startsWith("tentative"));
      row.onclick = () => pick(first + offset);
      row.onkeydown = (event) => event.key === "Enter" && pick(first + offset);
    });
    mark();
  }

  function draw() {
    const table = document.createElement("table");
    const [header, ...rows] = model.get("cells");
    const head = table.createTHead().insertRow();
    for (const text of header ?? []) {
      head.appendChild(document.createElement("th")).textContent = text;
    }
    table.createTBody();
    el.replaceChildren(table);
    el.hidden = rows.length === 0;
    extend();
  }

  el.onscroll = () => el.scrollTop + 2 * el.clientHeight > el.scrollHeight && extend();
  model.on("change:cells", draw);
  model.on("change:picked", reveal);
  draw();
}

export default { render };
