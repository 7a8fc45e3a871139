const NOTHING_TO_UNDO = (): void => {};

/** Tells work under way that its result is no longer wanted. Like `AbortSignal`, but cheap enough for every request. */
export class Cancellation {
  isCancelled = false;
  private listeners: Set<() => void> | undefined;

  cancel(): void {
    if (this.isCancelled) return;
    this.isCancelled = true;
    for (const listener of this.listeners ?? []) listener();
    this.listeners = undefined;
  }

  /** Calls `listener` on cancellation, or at once if that has happened. Returns a function that removes it. */
  onCancel(listener: () => void): () => void {
    if (this.isCancelled) {
      listener();
      return NOTHING_TO_UNDO;
    }
    this.listeners ??= new Set();
    this.listeners.add(listener);
    return () => this.listeners?.delete(listener);
  }
}
