// Answers a flush request from AEM.

import { Readable } from 'node:stream';
import { within } from '../base/clock.ts';
import { orderOf, planFlush } from '../cache/flush/plan.ts';
import type { FlushResult } from '../cache/messages.ts';
import type { CacheConfig } from '../config/any/model.ts';
import { type HeaderList, mediaType } from '../http/headers.ts';
import {
  errorReply,
  type Handler,
  type Reply,
  type Request,
  readUpTo,
  textReply,
  withHeaders,
} from '../http/message.ts';
import { allows } from '../pattern/rules.ts';
import type { Farm, Services } from './farm.ts';
import { runInvalidateHandler } from './invalidate-handler.ts';
import { parseRefetchList, startRefetches } from './refetch.ts';

const MAX_REFETCH_LIST_BYTES = 1024 * 1024;
const UNTYPED_LIST_WAIT_MS = 1000;
const NO_LIST = Buffer.alloc(0);
/** In the answer to a flush: how many files and folders it deleted. */
export const DELETED_HEADER = 'Dispatchd-Deleted';
/** How many of those are folders. Absent if none is. */
export const DELETED_FOLDERS_HEADER = 'Dispatchd-Deleted-Folders';

export function isFlush({ method, headers }: Pick<Request, 'method' | 'headers'>): boolean {
  return headers.has('cq-action') && headers.has('cq-handle') && (method === 'GET' || method === 'POST');
}

export function mayFlush({ allowedClients }: CacheConfig, client: string): boolean {
  return allowedClients.length === 0 || allows(allowedClients, client);
}

/** Undefined if it is too large. */
async function readList(headers: HeaderList, body: AsyncIterable<Buffer>): Promise<Buffer | undefined> {
  const isTooLarge = Number(headers.get('content-length')) > MAX_REFETCH_LIST_BYTES;
  return isTooLarge ? undefined : readUpTo(body, MAX_REFETCH_LIST_BYTES);
}

/**
 * Adobe's manual declares the list as `text/plain`, but its own sample servlet gives no type, and `curl -d` gives a form's.
 * Such a body may be no list at all, so the flush goes on without one that is too large, is late or breaks off.
 */
async function readUntypedList({ headers, body, client }: Request, { clock, notify }: Services): Promise<Buffer> {
  const type = mediaType(headers.get('content-type'));
  const isUntyped = type === '' || type === 'application/x-www-form-urlencoded';
  if (!body || !isUntyped) return NO_LIST;
  const reading = readList(headers, body).catch(() => undefined);
  const list = await within(clock, UNTYPED_LIST_WAIT_MS, reading);
  if (list) return list;
  const problem = 'a body that is not text/plain must have at most 1 MiB, and arrive within a second';
  notify('warn', `the body of the flush from ${client} is not used as a re-fetch list: ${problem}`, 'flush-body');
  return NO_LIST;
}

function declaresList(headers: HeaderList): boolean {
  return /^text\/plain\b/i.test(headers.get('content-type') ?? '');
}

/** Answers a flush. `serve` is the path of an ordinary request, for `/propagateSyndPost`. */
export async function answerFlush(farm: Farm, flush: Request, serve: Handler): Promise<Reply> {
  const { config, services } = farm;
  const { headers, notes, client } = flush;
  if (!mayFlush(config.cache, client)) {
    notes.outcome = 'blocked';
    services.notify('warn', `Flushing rejected from ${client}: /allowedClients does not allow it`, 'flush-refused');
    return errorReply(403, `/allowedClients does not allow ${client} to flush`);
  }
  const order = orderOf(headers);
  if ('problem' in order) {
    const asked = `${headers.get('cq-action')} of ${headers.get('cq-handle')}`;
    services.notify('warn', `Flushing rejected from ${client}: ${order.problem} (${asked})`, 'flush-malformed');
    return errorReply(order.status, order.problem);
  }

  let request = flush;
  let list: Buffer | undefined = NO_LIST;
  if (flush.body && declaresList(headers)) {
    list = await readList(headers, flush.body);
    if (!list) return errorReply(413, 'the re-fetch list is over the limit of 1 MiB');
    request = { ...flush, body: Readable.from([list]) };
  } else if (flush.body && !config.propagateSyndPost) list = await readUntypedList(flush, services);
  notes.isAcceptedFlush = true;
  await services.flushSlice.pause();
  const refetches = order.action === 'Test' || list.length === 0 ? [] : await parseRefetchList(farm, flush, list);
  if (farm.isSuperseded) {
    const problem = `a reload has changed the farm ${farm.name} while the flush was being read`;
    services.notify('warn', `the flush from ${client} must be sent again: ${problem}`, 'flush-superseded');
    return errorReply(503, problem);
  }
  const plan = planFlush(
    config.cache,
    order,
    refetches.flatMap(({ files }) => files),
    services.caches(),
  );
  const result: FlushResult = plan ? await services.cache.flush(plan, { farm: farm.name, order }) : { deleted: 0 };

  notes.outcome = 'purge';
  services.onFlush({ ...order, ...result, farm: farm.name, client });
  startRefetches(farm, refetches, plan);
  // AEM's replication queue retries whatever is not a 200.
  if (result.problem !== undefined) return errorReply(500, 'the flush could not be completed; the log says why');
  if (result.unshared) return errorReply(503, 'the flush was done here, and the rest of the fleet could not be told');
  if (config.cache.invalidateHandler) runInvalidateHandler(config.cache.invalidateHandler, order, services);
  const reply = config.propagateSyndPost ? await serve(request) : textReply(200, 'text/html', '<H1>OK</H1>\r\n');
  const answered = reply.headers.set(DELETED_HEADER, `${result.deleted}`);
  const { deletedFolders } = result;
  return withHeaders(reply, deletedFolders ? answered.set(DELETED_FOLDERS_HEADER, `${deletedFolders}`) : answered);
}
