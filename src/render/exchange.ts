import { Readable } from 'node:stream';
import type { Dispatcher } from 'undici';
import type { Clock } from '../base/clock.ts';
import { HeaderList } from '../http/headers.ts';
import { type Body, type Reply, statusHasBody } from '../http/message.ts';
import { SocketWatch } from './socket-watch.ts';

export class ReceiveTimeout extends Error {}

/**
 * Turns undici's callbacks into a reply. It uses the older callbacks, which alone give headers in their own order,
 * spelling and bytes. A body that arrives with its head is handed over as bytes, without a stream.
 */
export class Exchange implements Dispatcher.DispatchHandler {
  private abort: ((error: Error) => void) | undefined;
  private resume: (() => void) | undefined;
  private status = 0;
  private headers = HeaderList.EMPTY;
  private readonly early: Buffer[] = [];
  private stream: Readable | undefined;
  private ended = false;
  private remainingMs: number;
  private countingSince = 0;
  private cancelTimer: (() => void) | undefined;
  private isEventStream = false;
  private socket: SocketWatch | undefined;
  private lastPiece: Buffer | undefined;

  constructor(
    private readonly method: string,
    private readonly timeoutMs: number,
    private readonly clock: Clock,
    private readonly resolve: (reply: Reply) => void,
    private readonly reject: (error: Error) => void,
  ) {
    this.remainingMs = timeoutMs;
  }

  onConnect(abort: (error: Error) => void): void {
    this.abort = abort;
    this.restartTimer();
  }

  /** The time that an upload takes is the visitor's. */
  onBodySent(): void {
    if (this.status === 0) this.restartTimer();
  }

  onHeaders(status: number, raw: Buffer[], resume: () => void): boolean {
    if (status < 200) return true;
    this.status = status;
    this.headers = new HeaderList(raw.map((part) => part.toString('latin1')));
    this.resume = resume;
    this.socket = SocketWatch.current();
    if (this.socket) this.socket.isInBody = true;
    // undici undoes chunking only, and the header that names any other coding would not be passed on.
    const coding = this.headers.get('transfer-encoding') ?? 'chunked';
    if (coding.toLowerCase() !== 'chunked')
      this.abort?.(new Error('the answer has a transfer coding other than chunked'));
    queueMicrotask(() => this.handOver());
    return true;
  }

  onData(chunk: Buffer): boolean {
    this.lastPiece = chunk;
    // An event stream never finishes, so there the limit is on silence.
    if (this.isEventStream) this.restartTimer();
    if (!this.stream) return this.early.push(chunk) > 0;
    const wantsMore = this.stream.push(chunk);
    if (!wantsMore) this.pauseTimer();
    return wantsMore;
  }

  onComplete(): void {
    const { socket, lastPiece, headers } = this;
    if (socket) socket.isInBody = false;
    const isCounted = headers.has('content-length');
    if (
      isCounted ? lastPiece && socket?.hasExcessAfter(lastPiece) : socket?.wasReset && !headers.has('transfer-encoding')
    ) {
      this.onError(
        new Error(
          isCounted ? 'the body is longer than its Content-Length' : 'the connection was reset within the body',
        ),
      );
      return;
    }
    this.ended = true;
    this.pauseTimer();
    this.stream?.push(null);
  }

  onError(error: Error): void {
    this.pauseTimer();
    this.ended = true;
    this.status = -1;
    if (this.stream) this.stream.destroy(error);
    else this.reject(error);
  }

  private handOver(): void {
    if (this.status < 0) return;
    const declared = this.headers.get('content-length');
    const body = this.body(declared !== undefined && /^\d+$/.test(declared) ? Number(declared) : undefined);
    this.resolve({ status: this.status, headers: this.headers.endToEnd((key) => key !== 'content-length'), body });
  }

  private body(length: number | undefined): Body {
    if (this.method === 'HEAD' || !statusHasBody(this.status)) return { kind: 'omitted', length };
    const { early } = this;
    if (this.ended) return { kind: 'bytes', bytes: early.length === 1 && early[0] ? early[0] : Buffer.concat(early) };
    this.isEventStream = /^text\/event-stream/i.test(this.headers.get('content-type') ?? '');
    const stream = new Readable({
      highWaterMark: 128 * 1024,
      read: () => {
        this.runTimer();
        if (!this.ended) this.resume?.();
      },
      destroy: (error, done) => {
        if (!this.ended) this.abort?.(error ?? new Error('the answer is not wanted'));
        done(error);
      },
    });
    // It may break before its reader has come, who then learns of that from the stream's state.
    stream.on('error', () => {});
    for (const chunk of early.splice(0)) stream.push(chunk);
    this.stream = stream;
    return { kind: 'stream', stream, length };
  }

  // `/receiveTimeout` is for the whole response. It does not run while a slow visitor holds the render up.

  private runTimer(): void {
    if (this.timeoutMs === 0 || this.cancelTimer || this.ended) return;
    this.countingSince = this.clock.now();
    this.cancelTimer = this.clock.after(this.remainingMs, () => {
      this.abort?.(new ReceiveTimeout(`no complete response within ${this.timeoutMs} ms`));
    });
  }

  private pauseTimer(): void {
    if (!this.cancelTimer) return;
    this.cancelTimer();
    this.cancelTimer = undefined;
    this.remainingMs = Math.max(1, this.remainingMs - (this.clock.now() - this.countingSince));
  }

  private restartTimer(): void {
    this.pauseTimer();
    this.remainingMs = this.timeoutMs;
    this.runTimer();
  }
}
