// The token. It lasts as long as the tab, and is shared with this coordinator's other tabs.

const KEY = "sigmaq-token";
const tabs = new BroadcastChannel(KEY);

export const token = () => sessionStorage.getItem(KEY);
export const signIn = (secret) => sessionStorage.setItem(KEY, secret);
export const forget = () => sessionStorage.removeItem(KEY);

export function signOut() {
  forget();
  tabs.postMessage({ signedOut: true });
}

/** Signs in from `#token=…`, which then leaves the address bar. */
export function takeTokenFromAddress() {
  const secret = new URLSearchParams(location.hash.slice(1).replaceAll("+", "%2B")).get("token");
  if (secret === null || location.hash.startsWith("#/")) return;
  history.replaceState(null, "", "#/");
  if (secret) signIn(secret);
}

/** Lets a link that is opened in a new tab work without signing in again. */
export function shareWithOtherTabs(onChange) {
  tabs.onmessage = ({ data }) => {
    if (data.wanted && token()) tabs.postMessage({ secret: token() });
    if (data.signedOut) forget();
    else if (data.secret && !token()) signIn(data.secret);
    else return;
    onChange();
  };
  if (!token()) tabs.postMessage({ wanted: true });
}
