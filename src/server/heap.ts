import { setFlagsFromString } from 'node:v8';

/**
 * For a process that is ours alone. On a machine with plenty of memory V8 lets garbage grow to four times the live
 * heap, which would outweigh `--memory`. The space for young objects is left alone: when it is kept small, requests
 * that await a render outlive it, and cost twice the CPU.
 */
export function keepHeapSmall(): void {
  setFlagsFromString('--heap-growing-percent=25');
}

/** For a primary that serves no visitor. Without this, one long walk of the disk would add 40 MB to it for good. */
export function keepYoungGenerationSmall(): void {
  setFlagsFromString('--semi-space-growth-factor=1');
}
