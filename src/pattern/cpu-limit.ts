// Stops a backtracking regex that uses too much processor time.

import { readFileSync } from 'node:fs';
import { createContext, Script } from 'node:vm';

const CPU_LIMIT_MS = 20;
/** A little over the limit, so that on an idle machine one run is enough to reach it. */
const FIRST_TIMEOUT_MS = 25;
const LONGEST_TIMEOUT_MS = 1000;

const RUN = new Script('run()');
/**
 * V8 can interrupt only a script that runs in a context. This one holds nothing between calls, and a new one would cost
 * a millisecond each time.
 */
const CONTEXT = createContext({});

export class CpuLimitError extends Error {}

/** This thread's alone where Linux tells it, since other threads compress and collect garbage meanwhile. */
function cpuTimeMs(): number {
  try {
    const nanoseconds = Number.parseInt(readFileSync('/proc/thread-self/schedstat', 'latin1'), 10);
    if (nanoseconds > 0) return nanoseconds / 1e6;
  } catch {
    // Not Linux.
  }
  const { user, system } = process.cpuUsage();
  return (user + system) / 1000;
}

/**
 * Runs a pure function, and throws once it has used 20 ms of processor time. V8 can only interrupt by the wall clock,
 * so a run that was cut off while the process waited for a core is repeated with more time.
 */
export function withinCpuLimit<Result>(compute: () => Result): Result {
  const results: Result[] = [];
  for (let timeout = FIRST_TIMEOUT_MS; ; timeout = Math.min(2 * timeout, LONGEST_TIMEOUT_MS)) {
    const before = cpuTimeMs();
    try {
      RUN.runInContext(Object.assign(CONTEXT, { run: () => results.push(compute()) }), { timeout });
    } catch (error) {
      if (Reflect.get(Object(error), 'code') !== 'ERR_SCRIPT_EXECUTION_TIMEOUT') throw error;
    } finally {
      CONTEXT.run = undefined;
    }
    for (const result of results) return result;
    if (cpuTimeMs() - before >= CPU_LIMIT_MS) {
      throw new CpuLimitError(`a pattern that backtracks used over ${CPU_LIMIT_MS} ms of processor time`);
    }
  }
}
