// Tells what `dispatcher.ts` would do with a request, without asking a render. The offline commands share it.

import type { Clock } from '../base/clock.ts';
import { CacheClock } from '../cache/cache-clock.ts';
import { orderOf } from '../cache/flush/plan.ts';
import { type FarmConfig, nameOf } from '../config/any/model.ts';
import type { Request } from '../http/message.ts';
import type { Reason } from '../http/reasons.ts';
import type { Refusal } from '../http/url.ts';
import { Sessions } from './access/sessions.ts';
import { isVanityUrl, savedVanityUrls } from './access/vanity-list.ts';
import { judgeHeaders } from './cacheable.ts';
import type { Decision } from './decide.ts';
import { isFlush, mayFlush } from './flush.ts';

export type Prediction =
  | { readonly kind: 'flush'; readonly allowed: boolean }
  | ({ readonly kind: 'invalid-flush' } & Refusal)
  | { readonly kind: 'denied' }
  | {
      /** `vanity` is denied by the filter, and allowed by the saved list of vanity URLs. */
      readonly kind: 'allowed' | 'vanity';
      /** Why it would be passed to a render without a look at the cache. */
      readonly uncacheableReason: Reason | undefined;
    };

/** It reads each farm's saved vanity URLs once. */
export class Predictor {
  private readonly vanityUrls = new Map<FarmConfig, ReadonlySet<string>>();

  constructor(private readonly clock: Clock) {}

  predict({ choice: { farm }, filter, caching }: Decision, request: Request): Prediction {
    if (isFlush(request)) {
      const [allowed, order] = [mayFlush(farm.cache, request.client), orderOf(request.headers)];
      return allowed && 'problem' in order ? { kind: 'invalid-flush', ...order } : { kind: 'flush', allowed };
    }
    if (!filter.allowed && (filter.by === 'statfile' || !isVanityUrl(this.vanityUrlsOf(farm), request)))
      return { kind: 'denied' };
    return {
      kind: filter.allowed ? 'allowed' : 'vanity',
      uncacheableReason: caching.cacheable
        ? (judgeHeaders(farm, request) ?? this.missingSession(farm, request))
        : caching.reason,
    };
  }

  private vanityUrlsOf(farm: FarmConfig): ReadonlySet<string> {
    const urls = this.vanityUrls.get(farm) ?? (farm.vanityUrls ? savedVanityUrls(farm.vanityUrls) : new Set<string>());
    this.vanityUrls.set(farm, urls);
    return urls;
  }

  private missingSession(farm: FarmConfig, request: Request): Reason | undefined {
    if (!farm.sessionManagement) return undefined;
    const sessions = new Sessions(
      farm.sessionManagement,
      nameOf(farm),
      this.clock,
      new CacheClock(this.clock),
      () => {},
    );
    const session = sessions.find(request);
    if (typeof session === 'string') return session;
    // What a guest may read depends on the render, which is not asked.
    return session.state === 'session' ? undefined : 'no-session';
  }
}
