import { Memo } from '../base/memo.ts';
import type { DispatcherConfig } from '../config/any/model.ts';
import type { Request } from '../http/message.ts';
import { readingsOf } from '../http/url.ts';
import { allows } from '../pattern/rules.ts';
import { type Cacheability, judgeLine } from './cacheable.ts';
import { chooseFarm, type FarmChoice } from './choose.ts';
import { applyFilter, type FilterVerdict } from './filter.ts';

/** All that follows from a request's line, host and scheme. */
export interface Judgement {
  readonly choice: FarmChoice;
  readonly filter: FilterVerdict;
  readonly caching: Cacheability;
  /** Whether the auth checker must be asked before a cached copy is delivered. */
  readonly isProtected: boolean;
}

export function judge(config: DispatcherConfig, request: Request): Judgement {
  const choice = chooseFarm(config, request);
  const { authChecker, cache } = choice.farm;
  const checked = authChecker?.filter;
  return {
    choice,
    filter: applyFilter(choice.farm, request),
    caching: judgeLine(cache, request),
    isProtected:
      authChecker !== undefined && (!checked || readingsOf(request.url).some((path) => allows(checked, path))),
  };
}

interface Remembered extends Pick<Request, 'method' | 'protocol' | 'scheme'> {
  readonly authority: string;
  readonly judgement: Judgement;
}

/** One URL may be asked for under several hosts and methods; this many are remembered. */
const WAYS_PER_URL = 4;

/** `judge`, with a bounded memory. It belongs to one configuration, so nothing outlives a reload. */
export function memoizedJudge(config: DispatcherConfig): (request: Request) => Judgement {
  const memo = new Memo<Remembered[]>(4096);
  return (request) => {
    const { method, protocol, scheme, url } = request;
    const { authority } = request.host;
    const ways = memo.get(url.target) ?? [];
    for (const way of ways) {
      if (way.method === method && way.authority === authority && way.scheme === scheme && way.protocol === protocol) {
        return way.judgement;
      }
    }
    const judgement = judge(config, request);
    memo.set(url.target, [{ method, protocol, scheme, authority, judgement }, ...ways.slice(0, WAYS_PER_URL - 1)]);
    return judgement;
  };
}
