// What a request gives to a fill, and what it gets back.

import type { Cancellation } from '../../base/cancellation.ts';
import type { HeaderList } from '../../http/headers.ts';
import type { Reply } from '../../http/message.ts';
import type { Reason } from '../../http/reasons.ts';
import type { FillEnding } from '../messages.ts';
import type { KeptStatus } from '../store/kept-statuses.ts';
import type { Fill } from './fill.ts';
import type { Lease } from './spool.ts';

/** The head of a cacheable answer. */
export interface CacheableHead {
  /** The headers that are stored, and that anyone may see. */
  readonly headers: HeaderList;
  readonly length: number | undefined;
  /** As `packTags` makes them. */
  readonly tags: string;
}

/** A cacheable answer, whole or still arriving. */
export interface Download extends CacheableHead {
  readonly kind: 'download';
  readonly fill: Fill;
  /** All of the render's headers, for the one visitor whose request it answered. */
  readonly ownHeaders: HeaderList | undefined;
  /** The waiter must release it, or read its stream. */
  readonly lease: Lease;
}

/** The render's reply. If `failure` is set, no render answered, and `reply` is our own error page. */
export interface Rendered {
  readonly reply: Reply;
  readonly failure?: 'failed' | 'abandoned';
}

/** The result that each waiting request gets, exactly once. */
export type FillResult =
  | Download
  /** An answer that cannot be stored, for the visitor whose request it answered. */
  | { readonly kind: 'own'; readonly reply: Reply; readonly reason: Reason | undefined }
  /** An answer that `/statusTTL` keeps, for the visitor whose request it answered. */
  | { readonly kind: 'kept'; readonly reply: Reply }
  /** The waiter's visitor has left. */
  | { readonly kind: 'left' }
  | FillEnding;

/** A request that needs the file, and that may be sent to the render for it. */
export interface Waiter {
  readonly headers: HeaderList;
  /** The same for all waiters whose requests go to the same renders. */
  readonly rendersId: string;
  readonly disconnect: Cancellation;
  /** Set if `/statusTTL` may keep the answer. */
  readonly statusIdentity: Pick<KeptStatus, 'key' | 'query'> | undefined;
  fetch(demand: { isWanted(): boolean; readonly abort: Cancellation }): Promise<Rendered>;
}
