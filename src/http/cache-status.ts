// `--cache-status`: the Cache-Status header of RFC 9211, with our reason as its detail.

import { type Reply, withHeaders } from './message.ts';
import type { Reason } from './reasons.ts';
import type { RequestNotes } from './request-notes.ts';
import { mapReply, type StagedHandler } from './stages.ts';

const PARAMETERS: Partial<Record<Reason, string>> = {
  cached: 'hit',
  grace: 'hit',
  'kept-status': 'hit',
  'flush-rule': 'fwd=stale; stored',
  revalidating: 'hit',
  'stale-on-error': 'fwd=stale',
  absent: 'fwd=uri-miss; stored',
  statfile: 'fwd=stale; stored',
  expired: 'fwd=stale; stored',
  tag: 'fwd=stale; stored',
  'missed-flushes': 'fwd=stale; stored',
  banned: 'fwd=stale; stored',
  method: 'fwd=method',
  'head-miss': 'fwd=miss',
  'range-miss': 'fwd=miss',
};

function withCacheStatus(reply: Reply, { reason }: RequestNotes): Reply {
  // The RFC wants none on a cache's own errors and redirects.
  if (reason === undefined || reply.generated) return reply;
  const parameters = PARAMETERS[reason] ?? (reason.startsWith('response-') ? 'fwd=miss' : 'fwd=bypass');
  const own = `dispatchd; ${parameters}${reason === 'cached' ? '' : `; detail=${reason}`}`;
  return withHeaders(reply, reply.headers.append('Cache-Status', own));
}

export function addingCacheStatus(handler: StagedHandler): StagedHandler {
  return (request) => mapReply(handler(request), (reply) => withCacheStatus(reply, request.notes));
}
