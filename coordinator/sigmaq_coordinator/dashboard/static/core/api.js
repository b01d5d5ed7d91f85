// Requests to the coordinator. Addresses are relative, so a proxy may serve it under a prefix.

import { token } from "./session.js";

const PATIENCE_MS = 30_000;

export class ApiError extends Error {
  /** `status` is 0 if no answer came. */
  constructor(status, message) {
    super(message);
    this.status = status;
  }
}

export function searchString(values) {
  const given = Object.entries(values).filter(([, value]) => (value ?? "") !== "");
  return given.length ? `?${new URLSearchParams(given)}` : "";
}

export const get = (path, query, signal) => request("GET", path + searchString(query), [signal]);
export const post = (path) => request("POST", path, []);

async function request(method, path, signals) {
  if (!/^[ -~]+$/.test(token())) throw new ApiError(401, "a token is plain ASCII text");
  const response = await fetch(`v1/${path}`, {
    method,
    headers: { Authorization: `Bearer ${token()}` },
    cache: "no-store",
    signal: AbortSignal.any([...signals, AbortSignal.timeout(PATIENCE_MS)]),
  }).catch(() => null);
  const body = await response?.json().catch(() => null);
  if (response?.ok && body) return body;
  if (body?.detail) throw new ApiError(response.status, body.detail);
  const proxied = response && !response.ok ? ` (HTTP ${response.status})` : "";
  throw new ApiError(0, `cannot reach the coordinator${proxied}`);
}
