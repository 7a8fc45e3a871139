// Decides which requests `/statusTTL` applies to, and under which key their answers are kept.

import { fillKey } from '../cache/fill/fill.ts';
import type { Slot } from '../cache/layout/slot.ts';
import type { FarmConfig } from '../config/any/model.ts';
import type { Request } from '../http/message.ts';

/** A protected page's status depends on who asks, so it is never kept. */
export function mayKeepStatuses({ cache, sessionManagement }: FarmConfig, isProtected: boolean): boolean {
  return cache.statusTtl.size > 0 && !isProtected && !sessionManagement;
}

/** A render writes the visitor's host and scheme into its redirects. */
export function statusKey(slot: Slot, { headers, host, scheme }: Request): string {
  return `${fillKey(slot, headers)}\n${scheme} ${host.authority} ${headers.get('x-forwarded-proto') ?? ''} ${headers.get('x-forwarded-host') ?? ''}`;
}
