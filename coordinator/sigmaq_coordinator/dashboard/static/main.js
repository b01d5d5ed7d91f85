// Ties the address to a page, keeps that page's data fresh, and draws it.
//
// A page exports `title(route, data)`, `load(get, route, previous)` and `view(data, context)`.

import { ApiError, get } from "./core/api.js";
import { h, patch } from "./core/dom.js";
import { unix } from "./core/format.js";
import { Poller } from "./core/poller.js";
import { changeQuery, currentRoute } from "./core/route.js";
import * as session from "./core/session.js";
import * as batch from "./pages/batch.js";
import * as batches from "./pages/batches.js";
import * as cluster from "./pages/cluster.js";
import * as job from "./pages/job.js";
import * as jobs from "./pages/jobs.js";
import * as overview from "./pages/overview.js";
import { signInForm } from "./pages/sign-in.js";
import * as users from "./pages/users.js";
import { topBar } from "./parts/basics.js";
import { dismissQuestions } from "./parts/confirm.js";
import { banners, header, placeholder, refused } from "./parts/frame.js";

const missing = {
  title: () => "Not found",
  load: () => Promise.reject(new ApiError(404, "there is no such page")),
};
const PAGES = [
  [/^$/, overview, ""],
  [/^cluster$/, cluster, ""],
  [/^jobs$/, jobs, "jobs"],
  [/^jobs\/(\d+)$/, job, "jobs"],
  [/^batches$/, batches, "batches"],
  [/^batches\/(\d+)$/, batch, "batches"],
  [/^users$/, users, "users"],
  [/^/, missing, null],
];

const root = document.getElementById("root");
const poller = new Poller(refresh);
// The route is kept with its data, since the address changes some time before `hashchange` says so.
let state = {}; // route, overview, data, error, actionError, acting, refusal

function locate() {
  const route = currentRoute();
  const [pattern, page, section] = PAGES.find(([each]) => each.test(route.path));
  return { ...route, id: route.path.match(pattern)[1], page, section };
}

async function refresh(signal) {
  if (!session.token()) {
    if (state.overview) reset(); // this tab was frozen while another signed out
    return true;
  }
  const { route } = state;
  const ask = (path, query = {}) => get(path, query, signal);
  const found = { error: null };
  try {
    found.overview = await ask("overview");
    found.data = await route.page.load(ask, route, state.data);
  } catch (error) {
    if (!(error instanceof ApiError)) reportError(error);
    Object.assign(found, { error }, refused(error) ? { data: null } : { overview: state.overview });
  }
  if (signal.aborted) return false;
  if (found.error?.status === 401) {
    session.forget();
    reset({ refusal: found.error.message });
  } else {
    Object.assign(state, found);
    draw();
  }
  return !found.error;
}

function draw() {
  const { route } = state;
  const signedIn = Boolean(session.token());
  document.title = `${signedIn ? route.page.title(route, state.data) : "Sign in"} · sigmaq`;
  if (!signedIn) return patch(root, topBar("#/"), h("main", signInForm(state.refusal, signIn)));
  const { overview, data, error } = state;
  const context = { overview, now: unix(overview?.now), query: route.query, change, act };
  const content = data ? route.page.view(data, context) : placeholder(error);
  const main = h("main", { key: route.path, tabindex: -1 }, banners(state), content);
  patch(root, header(route.section, state, signOut), main);
}

/** Changes the page's filters. What is shown stays until the answer comes. */
function change(changes, delay) {
  if (locate().path !== state.route.path) return; // the page is being left
  changeQuery(changes);
  state.route = locate();
  draw();
  poller.restart(delay);
}

/** Carries out one request that changes something, and shows its outcome. */
async function act(request) {
  // The state is captured, as the user may leave the page before the answer comes.
  const own = state;
  if (own.acting) return;
  own.acting = true;
  own.actionError = await request().then(
    () => null,
    (error) => error,
  );
  own.acting = false;
  draw();
  poller.restart();
}

function reset(kept = {}) {
  dismissQuestions();
  state = { ...kept, route: locate() };
  draw();
  (root.querySelector("#token") ?? root.querySelector("main")).focus({ preventScroll: true });
  poller.restart();
}

function signIn(secret) {
  session.signIn(secret);
  reset();
}

function signOut() {
  session.signOut();
  reset();
}

addEventListener("hashchange", () => {
  session.takeTokenFromAddress();
  reset({ overview: state.overview });
});
session.takeTokenFromAddress();
session.shareWithOtherTabs(reset);
reset();
