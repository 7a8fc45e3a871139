import type { Clock } from '../base/clock.ts';
import { describeError } from '../base/errors.ts';
import type { Notify } from '../base/notify.ts';
import type { AddressTest } from '../http/address.ts';
import { type Arrival, admit } from '../http/admit.ts';
import { Journal } from '../http/journal.ts';
import { type Answer, errorReply, type Handler, type Reply, type Request } from '../http/message.ts';
import type { RequestEvent } from '../observe/log.ts';

export const MAX_HEAD_BYTES = 32 * 1024;
export const HEAD_TOO_LARGE = 'the request head is over the limit of 32 KiB';
export const HEAD_TOO_SLOW = 'the request head did not arrive within the limit of 30 s';
export const NOT_HTTP = 'the request is not valid HTTP';

/** One request, from its arrival to its log line. */
export class Passage {
  readonly journal = new Journal();
  request: Request | undefined;

  constructor(
    readonly arrival: Arrival,
    readonly startedAt: number,
  ) {}
}

/** Where every listener hands its requests in, whichever parser read them. */
export class Front {
  /** Set at shutdown: each answer then closes its connection. */
  draining = false;

  constructor(
    /** Replaced by a reload. */
    public handler: Handler,
    readonly trusted: AddressTest,
    readonly clock: Clock,
    readonly notify: Notify,
    private readonly onRequest: (event: RequestEvent) => void,
  ) {}

  /** Never throws or rejects. */
  answer(passage: Passage): Answer {
    try {
      const request = admit(passage.arrival, this.trusted, passage.journal);
      if ('problem' in request) return errorReply(request.status, request.problem);
      passage.request = request;
      const answer = this.handler(request);
      return answer instanceof Promise ? answer.catch((error) => this.fault(passage, error)) : answer;
    } catch (error) {
      return this.fault(passage, error);
    }
  }

  finish({ arrival, journal, request, startedAt }: Passage, reply: Reply, bytes: number): void {
    const elapsedMs = Math.max(0, Math.round(this.clock.now() - startedAt));
    const client = request?.client ?? arrival.peer.address;
    journal.onFinish?.({ status: reply.status, headers: reply.headers, bytes, elapsedMs });
    this.onRequest({ arrival, journal, client, status: reply.status, bytes, elapsedMs });
  }

  private fault({ arrival, journal }: Passage, error: unknown): Reply {
    journal.outcome = 'none';
    if (arrival.peer.left) return errorReply(400);
    const cause = error instanceof Error && error.stack ? error.stack : describeError(error);
    this.notify('error', `${arrival.method} ${arrival.target} failed: ${cause}`, 'fault');
    return errorReply(500);
  }
}
