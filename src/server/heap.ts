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
