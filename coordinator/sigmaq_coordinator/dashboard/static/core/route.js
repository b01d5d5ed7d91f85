// The page and its filters live in the address, so that any view can be bookmarked or sent.

import { searchString } from "./api.js";

export function currentRoute() {
  const [, path, search] = location.hash.match(/^#?\/?([^?]*)\??(.*)$/);
  return { path, query: Object.fromEntries(new URLSearchParams(search)) };
}

export const address = (path, query = {}) => `#/${path}${searchString(query)}`;
export const jobAddress = (id) => address(`jobs/${id}`);
export const batchAddress = (id, query) => address(`batches/${id}`, query);
export const clusterAddress = (name) => address("cluster", { name });

/** Changes the page's filters without adding to the browser's history. */
export function changeQuery(changes) {
  const { path, query } = currentRoute();
  history.replaceState(null, "", address(path, { ...query, ...changes }));
}
