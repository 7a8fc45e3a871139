import { setImmediate } from 'node:timers/promises';

/** A group is closed after this many passes of the event loop, or once no fill has joined it for so many. */
const MAX_PASSES = 6;
const QUIET_PASSES = 2;

/**
 * Gathers the fills that are ready at about the same time, so that they are stored one right after another. That takes
 * less processor time than each alone, as `listener/batch.ts` explains. An idle server loses only microseconds by it.
 */
export class GroupCommit {
  private closed: Promise<void> | undefined;
  private quietPasses = 0;

  /** Resolves for all the fills of the group together. */
  join(): Promise<void> {
    this.quietPasses = 0;
    this.closed ??= this.gather();
    return this.closed;
  }

  private async gather(): Promise<void> {
    for (let pass = 0; pass < MAX_PASSES && this.quietPasses++ <= QUIET_PASSES; pass++) await setImmediate();
    this.closed = undefined;
  }
}
