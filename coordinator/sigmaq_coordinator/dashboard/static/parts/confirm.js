import { h, patch } from "../core/dom.js";

/** Asks before something that cannot be undone. The safe answer has the focus. */
export function confirmed({ question, consequence, yes, no }) {
  const dialog = document.body.appendChild(document.createElement("dialog"));
  dialog.setAttribute("aria-label", question);
  patch(
    dialog,
    h("h2", question),
    h("p", consequence),
    h(
      "div.controls",
      h("button", { autofocus: true, onclick: () => dialog.close() }, no),
      h("button.danger", { onclick: () => dialog.close("yes") }, yes),
    ),
  );
  dialog.showModal();
  return new Promise((resolve) => {
    dialog.onclose = () => {
      dialog.remove();
      resolve(dialog.returnValue === "yes");
    };
  });
}
