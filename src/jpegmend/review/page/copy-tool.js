// Picking a companion: another copy of the picture.

import { upload } from "./api.js";
import { complain } from "./dialogs.js";
import { $, sentence } from "./dom.js";

export class CopyTool {
  cursor = "grab";
  #editor;

  constructor(editor) {
    const { session } = editor;
    this.#editor = editor;
    $("copy-choose").onclick = () => $("copy-file").click();
    $("copy-file").onchange = () => this.#take($("copy-file").files[0]).catch(complain);
    $("copy-remove").onclick = () => session.commit(session.draft.edits, null);
  }

  update() {
    $("copy-remove").disabled = !this.#editor.session.draft.companion;
    $("copy-verdict").value = this.#verdict();
  }

  #verdict() {
    const { draft, solved } = this.#editor.session;
    if (!draft.companion) {
      return solved.view.companion ? `The repair found ${solved.view.companion}.` : "None is chosen.";
    }
    const { name } = draft.companion;
    if (solved.draft.companion !== draft.companion) return `Checking ${name}…`;
    if (solved.view.isPickUsed) return `${name} agrees with what survives, and is used.`;
    if (!solved.view.estimated?.count) return `${name} is not needed: nothing is lost.`;
    return `${name} is not used. ${sentence(solved.view.refusal ?? "it would add nothing")}`;
  }

  async #take(file) {
    if (!file) return;
    const { session } = this.#editor;
    const { sha256 } = await upload("companion", file);
    $("copy-file").value = "";
    session.commit(session.draft.edits, { name: file.name, sha256 });
  }
}
