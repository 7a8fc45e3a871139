// The requests that `dispatchd tail` shows. Workers filter them, so that a rare one is not lost among the many.

import { decodeEscapes } from '../http/escape.ts';
import type { Outcome } from '../http/request-notes.ts';
import { compileGlob } from '../pattern/glob.ts';
import { type RequestEvent, requestFields } from './log.ts';

/** What one worker keeps for one subscriber between two reports. */
const MAX_KEPT = 2000;
const OUTCOMES: readonly Outcome[] = ['hit', 'miss', 'none', 'blocked', 'purge'];

/** Plain data, which is sent to the workers. */
export interface TailFilter {
  readonly id: number;
  /** A glob for the path, with or without its query, as the visitor asked for it or as the farm got it. */
  readonly url: string | undefined;
  /** Such as `404` or `5xx`. Empty means any, as it does for outcomes. */
  readonly statuses: readonly string[];
  readonly outcomes: readonly string[];
}

export interface TailBatch {
  readonly id: number;
  /** Each is one JSON object. */
  readonly lines: string[];
  dropped: number;
}

/** Throws if a value is not of its kind. Several statuses or outcomes are separated by commas. */
export function parseTailFilter(id: number, query: URLSearchParams): TailFilter {
  const listOf = (name: string): string[] =>
    query
      .getAll(name)
      .flatMap((each) => each.toLowerCase().split(','))
      .map((each) => each.trim());
  const [url, statuses, outcomes] = [query.get('url') ?? undefined, listOf('status'), listOf('outcome')];
  const badStatus = statuses.find((each) => !/^[1-5](?:\d\d|\dx|xx)?$/.test(each));
  if (badStatus !== undefined)
    throw new Error(`a status is a number such as 404, or a class such as 5xx, not "${badStatus}"`);
  const badOutcome = outcomes.find((each) => !OUTCOMES.some((known) => known === each));
  if (badOutcome !== undefined) throw new Error(`an outcome is one of ${OUTCOMES.join(', ')}, not "${badOutcome}"`);
  return { id, url, statuses, outcomes };
}

function testOf({ url, statuses, outcomes }: TailFilter): (event: RequestEvent) => boolean {
  const glob = url === undefined ? undefined : compileGlob(url);
  const starts = statuses.map((each) => each.replaceAll('x', ''));
  const matchesUrl = (target: string | undefined): boolean =>
    target !== undefined && (!glob || glob.matches(target) || glob.matches(decodeEscapes(target.replace(/\?.*/s, ''))));
  return ({ status, notes, rawRequest }) =>
    (starts.length === 0 || starts.some((start) => `${status}`.startsWith(start))) &&
    (outcomes.length === 0 || outcomes.includes(notes.outcome)) &&
    (matchesUrl(rawRequest.target) || matchesUrl(notes.target));
}

/** A worker has one only while somebody listens. */
export class TailBuffer {
  private readonly subscribers: readonly {
    readonly batch: TailBatch;
    readonly wants: (event: RequestEvent) => boolean;
  }[];

  constructor(filters: readonly TailFilter[]) {
    this.subscribers = filters.map((filter) => ({
      batch: { id: filter.id, lines: [], dropped: 0 },
      wants: testOf(filter),
    }));
  }

  get batches(): TailBatch[] {
    return this.subscribers.map(({ batch }) => batch);
  }

  add(event: RequestEvent, now: number): void {
    for (const { batch, wants } of this.subscribers) {
      if (!wants(event)) continue;
      if (batch.lines.length >= MAX_KEPT) batch.dropped++;
      else batch.lines.push(JSON.stringify({ time: new Date(now).toISOString(), ...requestFields(event) }));
    }
  }
}
