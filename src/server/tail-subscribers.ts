// The admin listener's `/requests`: one JSON object a line, for as long as the subscriber stays.

import type { ServerResponse } from 'node:http';
import { parseTailFilter, type TailFilter } from '../observe/tail.ts';
import type { Report } from '../observe/worker-stats.ts';

const MAX_SUBSCRIBERS = 16;
/** Beyond this, a subscriber that does not read misses requests, and is told how many. */
const MAX_BUFFERED_BYTES = 4 * 1024 * 1024;

interface Subscriber {
  readonly filter: TailFilter;
  readonly response: ServerResponse;
  dropped: number;
}

export class TailSubscribers {
  private readonly subscribers = new Map<number, Subscriber>();
  private lastId = 0;

  get filters(): TailFilter[] {
    return [...this.subscribers.values()].map(({ filter }) => filter);
  }

  /** Throws if the filter is wrong, or there are too many. */
  add(query: URLSearchParams, response: ServerResponse): void {
    if (this.subscribers.size >= MAX_SUBSCRIBERS) throw new Error(`there are already ${MAX_SUBSCRIBERS} subscribers`);
    const filter = parseTailFilter(++this.lastId, query);
    this.subscribers.set(filter.id, { filter, response, dropped: 0 });
    // A response that is pipelined behind another never closes, but its request does, with the connection.
    response.req.once('close', () => this.subscribers.delete(filter.id));
  }

  /** The connections are cut next. A subscriber that is behind then sees a broken stream, and knows that it has missed requests. */
  end(): void {
    for (const { response, dropped } of this.subscribers.values())
      response.end(dropped > 0 ? `${JSON.stringify({ dropped })}\n` : undefined);
    this.subscribers.clear();
  }

  deliver({ tails }: Report): void {
    for (const { id, lines, dropped } of tails) {
      const subscriber = this.subscribers.get(id);
      if (!subscriber) continue;
      const { response } = subscriber;
      const isBehind = response.writableLength > MAX_BUFFERED_BYTES;
      subscriber.dropped += dropped + (isBehind ? lines.length : 0);
      if (isBehind) continue;
      const all = subscriber.dropped > 0 ? [...lines, JSON.stringify({ dropped: subscriber.dropped })] : lines;
      subscriber.dropped = 0;
      if (all.length > 0) response.write(`${all.join('\n')}\n`);
    }
  }
}
