import { h } from "../core/dom.js";
import { sentence } from "../core/format.js";
import { notice, prose } from "../parts/basics.js";

const HELP =
  "`sigmaq up` prints a link that signs in, and keeps its token in `.sigmaq/token`. " +
  "For a shared coordinator, ask its administrator.";

/** `refusal` says why the last token was not accepted. */
export function signInForm(refusal, onToken) {
  const onsubmit = (event) => {
    event.preventDefault();
    onToken(event.target.elements.token.value.trim());
  };
  const field = { id: "token", type: "password", autocomplete: "current-password" };
  return h(
    "form.card.sign-in",
    { onsubmit },
    h("h1", "Sign in"),
    refusal && notice("bad", sentence(refusal)),
    h("label", { for: "token" }, "Token"),
    h("input", { ...field, required: true, pattern: ".*\\S.*" }),
    h("button.primary", "Sign in"),
    h("p.muted", prose(HELP)),
  );
}
