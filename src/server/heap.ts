// Tunes V8's garbage collector, so that resident memory stays near `--memory`.

import { getHeapStatistics, setFlagsFromString } from 'node:v8';

/** How much garbage may gather before a full collection: this many bytes, or this share of the heap if that is more. */
const MIN_GROWTH_BYTES = 32 * 1024 * 1024;
const MIN_GROWTH_PERCENT = 25;
const ADJUST_EVERY_MS = 5000;

/**
 * For a process that is ours alone. On a machine with plenty of memory V8 lets garbage grow to four times the live
 * heap, which would outweigh `--memory`. The space for young objects is left alone: when it is kept small, requests
 * that await a render outlive it, and cost twice the CPU.
 */
export function keepHeapSmall(): void {
  const adjust = (): void => {
    const percent = Math.round((100 * MIN_GROWTH_BYTES) / getHeapStatistics().used_heap_size);
    setFlagsFromString(`--heap-growing-percent=${Math.max(MIN_GROWTH_PERCENT, percent)}`);
  };
  adjust();
  setInterval(adjust, ADJUST_EVERY_MS).unref();
}

/**
 * For the primary, which serves no visitor. Without this, one long walk of the disk would add 40 MB to it permanently.
 */
export function keepYoungGenerationSmall(): void {
  setFlagsFromString('--semi-space-growth-factor=1');
}

/**
 * `NODE_OPTIONS` for a worker. Node 24 lets the space for young objects grow to four times the size that Node 20 does,
 * which costs each worker 100 MB and is no quicker. The operator's own options come last, and so win.
 */
export function workerNodeOptions(own = ''): string {
  return `--max-semi-space-size=16 ${own}`.trim();
}

/** For a worker, in which nearly all objects live for only one request. */
export function tuneYoungGenerationForRequests(): void {
  // The other cores have workers of their own, so a collection that waits for helper threads is slower.
  setFlagsFromString('--no-parallel-scavenge');
  // During a burst of misses most requests outlive a collection. V8 would conclude that their objects live long, and
  // from then on put those of every hit in the old generation, where they cost far more to collect.
  setFlagsFromString('--no-allocation-site-pretenuring');
}

/**
 * For a worker. After some quiet seconds V8 collects garbage to give memory back. From Node 24 on, that also discards the
 * compiled code for requests, and the next second of traffic is served at half the rate.
 */
export function keepCompiledCodeWhenIdle(): void {
  if (Number.parseInt(process.versions.node, 10) >= 24) setFlagsFromString('--memory-reducer-gc-count=0');
}
