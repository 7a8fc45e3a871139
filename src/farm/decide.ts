// Runs the decisions that depend only on the request's line, host and scheme. The server and `explain` share them.

import type { DispatcherConfig } from '../config/any/model.ts';
import type { Request } from '../http/message.ts';
import { readingsOf } from '../http/url.ts';
import { allows } from '../pattern/rules.ts';
import { applyFilter, type FilterVerdict } from './access/filter.ts';
import { type Cacheability, judgeLine } from './cacheable.ts';
import { chooseFarm, type FarmChoice } from './choose.ts';

/** All that follows from a request's line, host and scheme. */
export interface Decision {
  readonly choice: FarmChoice;
  readonly filter: FilterVerdict;
  readonly caching: Cacheability;
  /** Whether the auth checker must be asked before a cached copy is delivered. */
  readonly isProtected: boolean;
}

export function decide(config: DispatcherConfig, request: Request): Decision {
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
