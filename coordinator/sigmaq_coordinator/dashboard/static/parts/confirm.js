import { h, patch } from "../core/dom.js";

/** Answers no to any open question, since the page that it was asked about is going away. */
export function dismissQuestions() {
  for (const dialog of document.querySelectorAll("dialog")) dialog.close();
}

/** Asks before something that cannot be undone. The safe answer has the focus. */
export function confirmed({ question, consequence, yes, no }) {
  const askedAt = location.href;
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
      // The address changes a moment before the page does, and a click may come in between.
      resolve(dialog.returnValue === "yes" && location.href === askedAt);
    };
  });
}
