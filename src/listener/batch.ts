// Groups the connections' work by pass of the event loop.

/** How many requests a pass takes while connections wait to be accepted. */
const SHORT_PASS_REQUESTS = 4;

/** How many requests go through the stages together. Their objects should all fit the processor's data cache. */
const INPUT_GROUP = 48;

/** How many answers are prepared before they are written. Their bytes should still be in the processor's cache then. */
const OUTPUT_GROUP = 16;

export interface Batched {
  /** Parses a request, without touching the socket. Must not throw. */
  processInput(): void;
  /** Runs the next stage of its answer, if there is one, and tells whether another follows. Must not throw. */
  advance(): boolean;
  /** Turns that answer into bytes, without a system call. Must not throw. */
  prepareOutput(): void;
  /** Hands those bytes to the socket. Must not throw. */
  writeOutput(): void;
  /** Logs it, and turns to the next request. Must not throw. */
  finishOutput(): void;
}

/**
 * Takes all the requests through one stage before any goes on to the next. The code that answers a hit does not fit the
 * processor's caches for instructions and branches, but that of one stage mostly does.
 */
function processTogether(group: readonly Batched[]): void {
  for (const connection of group) connection.processInput();
  for (let hasMore = true; hasMore; ) {
    hasMore = false;
    for (const connection of group) if (connection.advance()) hasMore = true;
  }
}

/**
 * Gathers the work of one pass of the event loop, and works out all the answers before it writes any. A system call
 * leaves the processor's caches cold, so alternating between the two is slower than doing each in a batch.
 */
export class Batch {
  private withInput: Batched[] = [];
  private withOutput: Batched[] = [];
  private isScheduled = false;
  private shortPasses = 0;

  addInput(connection: Batched): void {
    this.withInput.push(connection);
    this.schedule();
  }

  addOutput(connection: Batched): void {
    this.withOutput.push(connection);
    this.schedule();
  }

  /**
   * Keeps the next passes short. Node accepts one connection in each pass, so with a thousand busy connections the new
   * ones would get in at some forty a second.
   */
  shorten(passes: number): void {
    this.shortPasses = passes;
  }

  private schedule(): void {
    if (this.isScheduled) return;
    this.isScheduled = true;
    setImmediate(this.run);
  }

  private readonly run = (): void => {
    const { withInput } = this;
    this.withInput = this.shortPasses > 0 ? withInput.splice(SHORT_PASS_REQUESTS) : [];
    if (this.shortPasses > 0) this.shortPasses--;
    for (let start = 0; start < withInput.length; start += INPUT_GROUP)
      processTogether(withInput.slice(start, start + INPUT_GROUP));
    const { withOutput } = this;
    this.withOutput = [];
    this.isScheduled = false;
    if (this.withInput.length > 0) this.schedule();
    for (let start = 0; start < withOutput.length; start += OUTPUT_GROUP) {
      const group = withOutput.slice(start, start + OUTPUT_GROUP);
      for (const connection of group) connection.prepareOutput();
      for (const connection of group) connection.writeOutput();
    }
    for (const connection of withOutput) connection.finishOutput();
  };
}
