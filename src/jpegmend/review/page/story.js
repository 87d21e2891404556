// The panel that says what happened to a photo.

import { getFile, resultPath } from "./api.js";
import { complain, unlocking } from "./dialogs.js";
import { $, element, sentence } from "./dom.js";

// `visit` is given the index of a place to check.
export function tellStory({ row, view, isFromDisk }, visit) {
  $("words").textContent = sentence(view.words);
  const facts = {
    Repair: view.details && sentence(view.details),
    "Expected quality": view.psnr && `About ${Math.round(view.psnr)} dB PSNR, by our estimate.`,
    Input: row.input,
  };
  const terms = Object.entries(facts).filter(([, text]) => text);
  $("facts").replaceChildren(
    ...terms.flatMap(([name, text]) => [element("dt", {}, name), element("dd", {}, text)]),
  );
  if (isFromDisk) {
    const onclick = () => download(row).catch(complain);
    $("facts").append(element("dd", {}, element("button", { onclick }, "Download the damaged file")));
  }
  $("doubts").hidden = !view.places.length;
  $("legend").hidden = !(view.estimated?.count || view.adjusted?.count);
  const buttons = view.places.map(({ words }, n) => element("button", { onclick: () => visit(n) }, words));
  $("places").replaceChildren(...buttons.map((button) => element("li", {}, button)));
}

export function tellSaved({ row, command }) {
  const words = row.isEdited ? "Saved, with the edits beside it." : "The automatic repair is back.";
  const again = command && [" This command makes the same file:", element("code", {}, command)];
  $("saved").replaceChildren(words, ...(again || []));
  $("saved").hidden = false;
}

async function download(row) {
  const href = URL.createObjectURL(await unlocking(() => getFile(resultPath(row.id, "damaged"))));
  element("a", { href, download: `damaged-${row.name.split("/").pop()}` }).click();
  URL.revokeObjectURL(href);
}
