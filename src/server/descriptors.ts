// Derives the default limits on connections from the limit on open files.

import { readFileSync } from 'node:fs';

/** What Node raises the limit to on systems without /proc, at the least. */
const ASSUMED_LIMIT = 10_240;
/** For Node itself, the logs, and the files that a hit or a flush opens for a moment. */
const RESERVED = 64;
const MAX_RENDER_REQUESTS = 2000;

/** How many files this process may have open. */
export function descriptorLimit(): number {
  try {
    return Number(/^Max open files +(\d+)/m.exec(readFileSync('/proc/self/limits', 'latin1'))?.[1] ?? ASSUMED_LIMIT);
  } catch {
    return ASSUMED_LIMIT;
  }
}

/** Divides one worker's descriptors. A visitor may need two: their socket, and the file or render that they read. */
export function descriptorBudget(limit: number): { readonly connections: number; readonly renderRequests: number } {
  const renderRequests = Math.min(Math.ceil(limit / 4), Math.max(MAX_RENDER_REQUESTS, Math.ceil(limit / 10)));
  return { renderRequests, connections: Math.max(1, Math.floor((limit - RESERVED - renderRequests) / 2)) };
}
