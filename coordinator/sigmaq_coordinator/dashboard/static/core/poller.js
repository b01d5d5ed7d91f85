// Runs one refresh at a time, rests in proportion to how long it took, and sleeps while hidden.

const LEAST_REST_MS = 1500;
const LONGEST_REST_MS = 30_000;
const LONGEST_RETRY_MS = 10_000;
const REST_PER_WORK = 5;

export class Poller {
  #refresh;
  #timer;
  #current;
  #failures = 0;

  /** `refresh(signal)` resolves to whether it succeeded. */
  constructor(refresh) {
    this.#refresh = refresh;
    document.addEventListener("visibilitychange", () => this.restart());
  }

  /** Abandons the refresh under way, and starts another after `delay` milliseconds. */
  restart(delay = 0) {
    clearTimeout(this.#timer);
    this.#current?.abort();
    if (!document.hidden) this.#timer = setTimeout(() => this.#run(), delay);
  }

  async #run() {
    const { signal } = (this.#current = new AbortController());
    const began = performance.now();
    const succeeded = await this.#refresh(signal);
    if (signal.aborted) return;
    this.#failures = succeeded ? 0 : this.#failures + 1;
    const earned = Math.min(REST_PER_WORK * (performance.now() - began), LONGEST_REST_MS);
    const backOff = Math.min(LEAST_REST_MS * 1.5 ** this.#failures, LONGEST_RETRY_MS);
    this.restart(Math.max(earned, backOff));
  }
}
