// Every table of a report. Cells may hold the user's symbols, so they go in as text and never as markup.
"use strict";

const make = (tag, textContent, className = "") => Object.assign(document.createElement(tag), { textContent, className });
const whole = (value) => value.toLocaleString("en");
const range = (start, stop) => Array.from({ length: stop - start }, (_, step) => start + step);

const PAGE_ROWS = 14;
const LONG_TEXT = 16;

// Filters, sorts and pages the rows from 0 to `count`, inside a card that holds table.html. Only one page
// is ever in the document. A column has a `name` and a row's `text`; one of numbers also has its `value`.
class Table {
  constructor(card, columns, count) {
    Object.assign(this, { card, columns, all: range(0, count), filters: [], order: () => 0, place: 0 });
    [this.form, this.box, this.body, this.status] = ["form", ".scroll", "tbody", "[role=status]"].map((part) => card.querySelector(part));
    card.querySelector("thead tr").append(...columns.map((column) => this.head(column)));
    if (count > PAGE_ROWS) this.form.prepend(...columns.flatMap((column) => this.filter(column)));
    this.form.addEventListener("submit", (event) => event.preventDefault());
    this.form.addEventListener("change", () => this.arrange());
    for (const button of card.querySelectorAll(".pager button")) {
      button.hidden = count <= PAGE_ROWS;
      button.addEventListener("click", () => this.show(this.top + PAGE_ROWS * button.value));
    }
  }

  head({ name, text, value }) {
    const head = Object.assign(make("th", "", value ? "number" : ""), { scope: "col" });
    const { compare } = new Intl.Collator("en", { numeric: true });
    head.append(make("button", name));
    head.addEventListener("click", () => {
      const sign = head.ariaSort === "ascending" ? -1 : 1;
      for (const other of head.parentElement.children) other.ariaSort = null;
      head.ariaSort = sign > 0 ? "ascending" : "descending";
      // A missing number comes last, either way.
      this.order = value
        ? (a, b) => Number.isNaN(value(a)) - Number.isNaN(value(b)) || sign * (value(a) - value(b))
        : (a, b) => sign * compare(text(a), text(b));
      this.arrange();
    });
    return head;
  }

  // A menu for a column of words, if they divide the rows into groups.
  filter({ name, text, value }) {
    const words = value ? [] : [...new Set(this.all.map(text))].sort();
    if (words.length < 2 || words.length === this.all.length) return [];
    const [label, menu] = [make("label", name), Object.assign(make("select"), { name })];
    menu.append(new Option("All"), ...words.map((word) => new Option(word)));
    this.filters.push((row) => !menu.selectedIndex || text(row) === words[menu.selectedIndex - 1]);
    label.append(menu);
    return [label];
  }

  arrange(first) {
    this.listed = this.all.filter((row) => this.filters.every((keeps) => keeps(row))).sort(this.order);
    this.show(this.listed.indexOf(first));
  }

  // The page with this place of the list on it.
  show(place) {
    const [count, total] = [this.listed.length, this.all.length];
    this.place = Math.max(0, Math.min(place, count - 1));
    this.top = this.place - (this.place % PAGE_ROWS);
    this.body.replaceChildren(...this.listed.slice(this.top, this.top + PAGE_ROWS).map((row) => this.line(row)));
    const shown = count ? `${whole(this.top + 1)} to ${whole(this.top + this.body.rows.length)} of ${whole(count)}` : "None";
    this.status.textContent = count < total ? `${shown}. The filters leave out ${whole(total - count)}.` : total > PAGE_ROWS ? shown : "";
    this.fit();
  }

  line(row) {
    const line = make("tr");
    for (const { name, text, value } of this.columns) {
      const cell = line.appendChild(make("td", text(row), value ? "number" : text(row).length > LONG_TEXT ? "long" : ""));
      cell.dataset.label = name;
    }
    return line;
  }

  fit() {
    const box = this.box;
    box.classList.remove("wrapped", "stacked");
    for (const layout of ["wrapped", "stacked"]) if (box.scrollWidth > box.clientWidth) box.classList.add(layout);
  }
}

// From the columns of `Page.table`. JSON has no NaN or infinity, so those come as words.
function listTable(script) {
  const found = JSON.parse(script.textContent);
  const columns = found.map(({ name, texts, values }) =>
    ({ name, text: (row) => texts[row], value: values && ((row) => Number(values[row])) }));
  const table = new Table(script.parentElement, columns, found[0].texts.length);
  table.arrange();
  return table;
}
