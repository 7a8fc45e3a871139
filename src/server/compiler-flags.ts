// Tunes V8's optimising compiler for a worker, which runs the same code for every request.

import { setFlagsFromString } from 'node:v8';

export function tuneCompilerForRequests(): void {
  // A hit passes through many functions. By default V8 inlines only those of up to 460 bytes of bytecode, and only 920
  // bytes into one caller.
  setFlagsFromString('--max-inlined-bytecode-size=900');
  setFlagsFromString('--max-inlined-bytecode-size-cumulative=3000');
  // After some quiet seconds V8 collects garbage to give memory back. From Node 24 on, that also discards the compiled
  // code for requests, and the next second of traffic is served at half the rate.
  if (Number.parseInt(process.versions.node, 10) >= 24) setFlagsFromString('--memory-reducer-gc-count=0');
}
