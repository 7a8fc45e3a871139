// Fetches the URLs that the body of a flush lists, so that they are cached again before a visitor asks.

import { Cancellation } from '../base/cancellation.ts';
import { describeError } from '../base/errors.ts';
import { FlushMatcher } from '../cache/flush/matcher.ts';
import { type FlushPlan, planRemoval } from '../cache/flush/plan.ts';
import { HeaderList } from '../http/headers.ts';
import { discard, type Request } from '../http/message.ts';
import { RequestNotes } from '../http/request-notes.ts';
import { canonicalize } from '../http/url.ts';
import { judgeLine } from './cacheable.ts';
import type { Farm } from './farm.ts';

export interface Refetch {
  readonly request: Request;
  /** The cached file that it will replace. */
  readonly file: string | undefined;
}

/** Of the flush's headers only these go on: its credentials must not shape a page that everyone will get. */
const INHERITED = new Set(['host', 'x-forwarded-proto', 'x-forwarded-host']);

/** The URLs in a flush's body, one a line. Lines that cannot be fetched are logged and left out. */
export async function parseRefetchList(farm: Farm, flush: Request, list: Buffer): Promise<Refetch[]> {
  const { notify, refetches, flushSlice } = farm.services;
  const text = list.toString('latin1').replace(/^\xef\xbb\xbf/, '');
  // From the first character that is not blank to the last.
  const lines = [...new Set(text.match(/[^ \t\r\n](?:[^\r\n]*[^ \t\r\n])?/g))];
  if (lines.length > refetches.room) {
    notify(
      'warn',
      `the re-fetch queue is full: ${lines.length - refetches.room} URLs are only flushed`,
      'refetch-queue',
    );
  }
  const headers = flush.headers.filter((key) => INHERITED.has(key)).concat(new HeaderList(['User-Agent', 'dispatchd']));
  const parsed: Refetch[] = [];
  for (const line of lines.slice(0, refetches.room)) {
    await flushSlice.pause();
    const url = canonicalize(line.replaceAll(' ', '%20'));
    if ('problem' in url) {
      notify('warn', `cannot re-fetch "${line.slice(0, 200)}": ${url.problem}`, 'refetch-line');
      continue;
    }
    const peer = { ...flush.peer, disconnect: new Cancellation() };
    const request: Request = {
      ...flush,
      method: 'GET',
      rawTarget: url.target,
      url,
      headers,
      body: undefined,
      peer,
      purpose: 'refetch',
      notes: new RequestNotes(),
    };
    const caching = judgeLine(farm.config.cache, request);
    parsed.push({ request, file: caching.cacheable ? caching.slot.file : undefined });
  }
  return parsed;
}

async function refetch(farm: Farm, { request, file }: Refetch, matcher: FlushMatcher | undefined): Promise<void> {
  const { reenter, notify, cache } = farm.services;
  const refetchingSince = file === undefined ? undefined : cache.store.refetchingSince(file);
  try {
    const reply = await reenter(request);
    discard(reply.body);
    if (reply.status !== 200) notify('warn', `re-fetching ${request.url.target} gave ${reply.status}`, 'refetch');
  } catch (error) {
    notify('warn', `re-fetching ${request.url.target} failed: ${describeError(error)}`, 'refetch');
  }
  if (file === undefined || !matcher || matcher.plan.spared.length === 0) return;
  // A later flush has spared the copy again, and its own re-fetch will decide.
  if ((cache.store.refetchingSince(file) ?? 0) > (refetchingSince ?? 0)) return;
  const caching = judgeLine(farm.config.cache, request);
  if (
    matcher.covers(file) &&
    caching.cacheable &&
    cache.store.lookUp(caching.slot, request.headers).reason !== 'cached'
  ) {
    // No new copy has landed, so the old one gets the deletion that it was spared.
    await cache.flush(planRemoval(matcher.plan, [file]));
  }
  cache.endRefetch([file]);
}

/** Fetches the URLs in the background, one at a time, through the normal path. */
export function startRefetches(farm: Farm, list: readonly Refetch[], plan: FlushPlan | undefined): void {
  const { refetches, cache } = farm.services;
  const matcher = plan && new FlushMatcher(plan);
  for (const each of list) {
    if (!refetches.add(() => refetch(farm, each, matcher)) && each.file !== undefined) cache.endRefetch([each.file]);
  }
}
