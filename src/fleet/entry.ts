// The format of the entries in the fleet's Redis stream.

import { isStringList } from '../base/json.ts';
import { type FlushOrder, parseOrder } from '../cache/flush/plan.ts';
import type { FleetFlush } from '../cache/messages.ts';
import { textToBytes } from '../http/escape.ts';

const ENTRY_VERSION = '1';
/**
 * A reset has this version because 0.1.0 knows no resets, but takes an unknown version to mean that its whole cache is
 * stale.
 */
const RESET_VERSION = '2';

/** One entry of the stream. docs/formats.md describes it. */
export type StreamEntry = { readonly id: string } & (
  | { readonly kind: 'flush'; readonly node: string; readonly farm: string; readonly order: FlushOrder }
  /** Redis has lost entries, which some nodes may never have read. */
  | { readonly kind: 'reset'; readonly node: string }
  | { readonly kind: 'invalid'; readonly problem: string }
  /** From a newer dispatchd. It may be a flush that cannot be read here. */
  | { readonly kind: 'unknown' }
);

export function entryFields(node: string, { farm, order }: FleetFlush): string[] {
  return Object.entries({
    v: ENTRY_VERSION,
    node,
    farm,
    action: order.action,
    handle: order.handle,
    scope: order.resourceOnly ? 'ResourceOnly' : '',
  }).flat();
}

export function resetFields(node: string): string[] {
  return ['v', RESET_VERSION, 'node', node, 'kind', 'reset'];
}

function parseEntry(id: string, flat: readonly string[]): StreamEntry {
  const fields = new Map(
    flat.flatMap((name, index) => (index % 2 === 0 ? [[name, flat[index + 1] ?? ''] as const] : [])),
  );
  const version = fields.get('v');
  if (version === RESET_VERSION && fields.get('kind') === 'reset')
    return { id, kind: 'reset', node: fields.get('node') ?? '' };
  if (version !== ENTRY_VERSION)
    return /^\d+$/.test(version ?? '')
      ? { id, kind: 'unknown' }
      : { id, kind: 'invalid', problem: 'it has no version' };
  // Whoever can write to the stream is held to the same rules as a flush over HTTP.
  const order = parseOrder(fields.get('action') ?? '', textToBytes(fields.get('handle') ?? ''), fields.get('scope'));
  if ('problem' in order) return { id, kind: 'invalid', problem: order.problem };
  return { id, kind: 'flush', node: fields.get('node') ?? '', farm: fields.get('farm') ?? '', order };
}

/** Reads the reply to XRANGE. */
export function parseEntries(reply: unknown): StreamEntry[] {
  if (!Array.isArray(reply)) throw new Error('Redis did not answer with a list');
  return reply.map((item: unknown) => {
    const [id, flat]: unknown[] = Array.isArray(item) ? item : [];
    if (typeof id !== 'string' || !isStringList(flat)) throw new Error('Redis did not answer with entries');
    return parseEntry(id, flat);
  });
}
