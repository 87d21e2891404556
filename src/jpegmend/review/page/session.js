// The drafts of one photo: their history, keeping the current one, and having it solved.

import { picture, post, resultPath } from "./api.js";
import { complain, dismiss, unlocking } from "./dialogs.js";

const isSame = (one, other) => JSON.stringify(one) === JSON.stringify(other);

export class Session {
  solved = null; // {draft, view, image}: what the server last made
  isSolving = false;
  isClosed = false;
  hasFailedToKeep = false;
  onChange = () => {};

  #id;
  #results;
  #saved;
  #history;
  #at;
  #tentative = null; // the edits during a drag
  #kept;
  #keeping = Promise.resolve();
  #solving = Promise.resolve();
  #asking = Promise.resolve();

  constructor(id, results, saved, draft) {
    [this.#id, this.#results, this.#saved] = [id, results, saved];
    this.#history = draft ? [saved, draft] : [saved];
    this.#at = this.#history.length - 1;
    this.#kept = this.draft;
  }

  get draft() {
    return this.#history[this.#at];
  }

  // What the page is to show, whether or not it has been solved.
  get edits() {
    return this.#tentative ?? this.draft.edits;
  }

  get canUndo() {
    return this.#at > 0;
  }

  get canRedo() {
    return this.#at < this.#history.length - 1;
  }

  get isSaved() {
    return isSame(this.draft, this.#saved);
  }

  get isResultMissing() {
    return this.#results.row(this.#id).isMissing;
  }

  get isKept() {
    return this.#kept === this.draft;
  }

  // A draft that was kept just before the tab was closed may hold an edit that is refused.
  async start() {
    try {
      await unlocking(() => this.#solve(this.draft));
    } catch (error) {
      if (error.kind !== "edit" || this.isSaved) throw error;
      complain({ message: `an unsaved edit was taken out, since ${error.message}` });
      const edits = this.draft.edits.filter((_, index) => index + 1 !== error.number);
      this.#history[this.#at] = { ...this.draft, edits };
      this.#keep();
      await this.start();
    }
  }

  tryOut(edits) {
    this.#tentative = edits;
    this.onChange();
  }

  commit(edits, companion = this.draft.companion) {
    this.#tentative = null;
    if (isSame({ edits, companion }, this.draft)) return this.onChange();
    this.#history.splice(this.#at + 1, Infinity, { edits, companion });
    this.go(1);
  }

  go(steps) {
    if (!this.#history[this.#at + steps]) return;
    this.#at += steps;
    this.#tentative = null;
    dismiss();
    this.#keep();
    if (!this.isSolving) this.#solving = this.#catchUp();
    this.onChange();
  }

  // Asks about the picture as the current draft gives it, and hands the answer to `then`, unless
  // the draft has changed meanwhile. Questions go one at a time, and saving waits for them.
  ask(question, fields, then) {
    const work = async () => {
      await this.#solving;
      const { draft } = this;
      const answer = await post(resultPath(this.#id, question), { draft, ...fields });
      if (draft === this.draft && !this.isClosed) then(answer);
    };
    this.#asking = this.#asking.then(work).catch(complain);
  }

  async save(force) {
    await this.#asking;
    await this.#solving;
    await this.#keeping;
    return this.#results.send(this.#id, "save", { draft: this.draft, force });
  }

  // For when the tab is being closed, and there is no time to wait for an earlier request.
  async keepNow() {
    const { draft } = this;
    if (this.isKept) return;
    this.#results.update(await this.#results.send(this.#id, "draft", { draft }));
    [this.#kept, this.hasFailedToKeep] = [draft, false];
    this.onChange();
  }

  #keep() {
    this.#keeping = this.#keeping.then(() => this.keepNow()).catch((error) => {
      this.hasFailedToKeep = true;
      complain(error);
    });
  }

  // Drafts that were passed while the server was busy are never solved.
  async #catchUp() {
    this.isSolving = true;
    while (this.solved.draft !== this.draft) {
      const { draft } = this;
      try {
        await this.#solve(draft);
      } catch (error) {
        if (draft !== this.draft) continue;
        complain({ ...error, message: error.kind === "edit" ? refusal(error) : error.message });
        if (error.kind === "unreachable") break;
        this.#takeBack();
      }
      this.onChange();
    }
    this.isSolving = false;
    this.onChange();
  }

  #takeBack() {
    const { draft } = this.solved;
    const index = this.#history.indexOf(draft);
    if (index < 0) this.#history[this.#at] = draft;
    else if (index < this.#at) this.#history.length = index + 1;
    this.#at = this.#history.indexOf(draft);
    this.#keep();
  }

  async #solve(draft) {
    const view = await post(resultPath(this.#id, "solve"), { draft });
    const earlier = this.solved;
    const image =
      view.version === earlier?.view.version
        ? earlier.image
        : await picture(resultPath(this.#id, "picture"), { fields: { draft } });
    this.solved = { draft, view, image };
    if (earlier && earlier.image !== image) earlier.image.close();
  }
}

function refusal(error) {
  return `that edit cannot be made: ${error.message}`;
}
