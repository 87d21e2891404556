// The folder's results, and those among them that the filter and the search leave.

import { get, post, resultPath } from "./api.js";
import { complain } from "./dialogs.js";

export const FILTERS = {
  All: () => true,
  "To look at": (row) => row.needsAttention && !row.mark,
  Doubtful: (row) => row.isDoubtful && !row.mark,
  Failed: (row) => row.status === "failed",
  "Nothing lost": (row) => !row.needsAttention,
  Edited: (row) => row.isEdited || row.hasDraft,
  Accepted: (row) => row.mark === "accepted",
  Rejected: (row) => row.mark === "rejected",
};

export class Results extends EventTarget {
  rows = [];
  shown = []; // a row that is marked stays among them, so that nothing jumps
  filter = "All";
  #byId = new Map();
  #words = [];

  async load() {
    this.#take(await get("results"));
  }

  async sortIntoFolders() {
    this.#take(await post("sort"));
  }

  narrow(filter, search) {
    this.filter = filter;
    this.#words = search?.toLowerCase().split(/\s+/).filter(Boolean) ?? this.#words;
    this.shown = this.rows.filter((row) => FILTERS[filter](row) && this.#matches(row));
    this.dispatchEvent(new Event("narrow"));
  }

  row(id) {
    return this.#byId.get(id);
  }

  update(row) {
    if (this.row(row.id)) Object.assign(this.row(row.id), row);
    this.dispatchEvent(new CustomEvent("update", { detail: row.id }));
  }

  // Tells whether the mark is on its way.
  mark(id, mark) {
    if (mark === "accepted" && this.row(id).hasDraft) {
      complain({ message: "this photo has unsaved edits: save them, or reset them, first" });
      return false;
    }
    this.send(id, "mark", { mark }).then((row) => this.update(row), complain);
    return true;
  }

  // With the version that the page has shown, so that nothing is said of a result that was not seen.
  send(id, part, fields) {
    return post(resultPath(id, part), { ...fields, version: this.row(id).version }, true);
  }

  #take({ folder, results }) {
    Object.assign(this, { folder, rows: results });
    this.#byId = new Map(results.map((row) => [row.id, row]));
    this.narrow(this.filter);
  }

  #matches(row) {
    const text = () => `${row.name} ${row.input} ${row.status} ${row.words}`.toLowerCase();
    return this.#words.every((word) => text().includes(word));
  }
}

export const MARK_KEYS = { a: "accepted", r: "rejected", u: null };
