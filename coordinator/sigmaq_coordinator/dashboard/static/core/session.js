// The token. It lasts as long as the tab, and is shared with this coordinator's other tabs.
//
// A tab that is frozen, closed or showing another page hears nothing of a sign-out. So each
// sign-out leaves a new mark in localStorage, and a token counts only while the mark is the one
// under which it was given. The token itself is never written to localStorage.

const KEY = "sigmaq-token";
const MARK_KEY = "sigmaq-sign-out";
const tabs = new BroadcastChannel(KEY);

const latestMark = () => localStorage.getItem(MARK_KEY) ?? "";

export function token() {
  if ((sessionStorage.getItem(MARK_KEY) ?? "") !== latestMark()) forget();
  return sessionStorage.getItem(KEY);
}

export function signIn(secret, mark = latestMark()) {
  sessionStorage.setItem(KEY, secret);
  sessionStorage.setItem(MARK_KEY, mark);
}

export const forget = () => sessionStorage.removeItem(KEY);

export function signOut() {
  forget();
  localStorage.setItem(MARK_KEY, `${Date.now()} ${Math.random()}`);
}

/** Signs in from `#token=…`, which then leaves the address bar. */
export function takeTokenFromAddress() {
  const secret = new URLSearchParams(location.hash.slice(1).replaceAll("+", "%2B")).get("token");
  if (secret === null || location.hash.startsWith("#/")) return;
  history.replaceState(null, "", "#/");
  if (secret) signIn(secret);
}

/** Follows sign-outs, and lets a link that is opened in a new tab work without signing in again. */
export function shareWithOtherTabs(onChange) {
  tabs.onmessage = ({ data }) => {
    if (data.wanted && token()) tabs.postMessage({ secret: token(), mark: latestMark() });
    if (data.secret && !token()) {
      signIn(data.secret, data.mark);
      onChange();
    }
  };
  const showIfSignedOut = () => token() || onChange();
  addEventListener("storage", ({ key }) => [MARK_KEY, null].includes(key) && showIfSignedOut());
  // Back and Forward may restore the page as it was, without running its scripts again.
  addEventListener("pageshow", ({ persisted }) => persisted && showIfSignedOut());
  if (!token()) tabs.postMessage({ wanted: true });
}
