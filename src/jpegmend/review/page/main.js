// Chooses the screen by the address: nothing for the overview, #ID for a photo, or #ID/edit.

import { complain, dismiss } from "./dialogs.js";
import { $, all, keyOf } from "./dom.js";
import { Overview } from "./overview.js";
import { PhotoScreen } from "./photo.js";
import { Results } from "./results.js";

const results = new Results();
const overview = new Overview(results, go);
const photo = new PhotoScreen(results, go);
let [screen, lastId] = [overview, null];

// Going from one photo to the next adds nothing to the history, so Back leads to the overview.
function go(id, isEditing = false) {
  const address = id ? `#${encodeURIComponent(id)}${isEditing ? "/edit" : ""}` : location.pathname;
  history[id && screen === photo ? "replaceState" : "pushState"](null, "", address);
  route();
}

function route() {
  const [encoded, mode] = location.hash.slice(1).split("/");
  const id = decodeURIComponent(encoded);
  if (id !== lastId) dismiss();
  screen = results.row(id) ? photo : overview;
  (screen === photo ? overview : photo).hide();
  if (screen === photo) photo.show((lastId = id), mode === "edit");
  else overview.show(lastId);
}

addEventListener("keydown", (event) => {
  const isSaving = (event.ctrlKey || event.metaKey) && event.key === "s";
  if (document.querySelector("dialog[open]")) return;
  if (isSaving) event.target.blur(); // so that a number which was just typed counts
  const key = isSaving ? "s" : keyOf(event);
  if (key === "?") $("keys").showModal();
  else if (key && screen.onKey(key, event)) event.preventDefault();
});
for (const button of all(".help")) button.onclick = () => $("keys").showModal();
$("toast").onclick = dismiss;

await results.load().then(route, complain);
addEventListener("popstate", route);
