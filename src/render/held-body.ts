// Buffers a request's body, so that it can be sent to another render.

import type { RequestContent } from '../http/message.ts';

const MAX_HELD_BYTES = 1024 * 1024;

export interface UploadProgress {
  /** The render has had all that has come, so the time from now on is the visitor's. */
  onVisitorPause(): void;
  onVisitorResume(isComplete: boolean): void;
}

/** A visitor's body, streamed to the render and remembered on the way, so that a small one can be sent again. */
export class HeldBody {
  private readonly source: AsyncIterator<Buffer>;
  private held: Buffer[] = [];
  private size = 0;
  private pulling: Promise<IteratorResult<Buffer>> | undefined;
  private attempt = 0;
  /** The visitor's side failed, which is no fault of the render. */
  broken = false;

  constructor(private readonly content: RequestContent) {
    this.source = content[Symbol.asyncIterator]();
  }

  get isArriving(): boolean {
    return this.content.isComplete === false;
  }

  get canResend(): boolean {
    return !this.broken && this.size <= MAX_HELD_BYTES;
  }

  /** Reads nothing until it is iterated, and ends the attempt before it. */
  async *open(progress?: UploadProgress): AsyncGenerator<Buffer> {
    const attempt = ++this.attempt;
    if (!this.canResend) throw new Error('the body is too large to send again');
    for (let index = 0, sent = 0; ; index++) {
      if (!this.held[index] && sent < this.size)
        throw new Error('the body grew too large while it was being sent again');
      progress?.onVisitorPause();
      const chunk = this.held[index] ?? (await this.pull());
      if (attempt !== this.attempt) throw new Error('the body is being sent elsewhere');
      progress?.onVisitorResume(!chunk);
      if (!chunk) return;
      sent += chunk.length;
      yield chunk;
    }
  }

  /** An attempt that was given up may have left a read pending; the next one shares it, so that no chunk is lost. */
  private async pull(): Promise<Buffer | undefined> {
    this.pulling ??= this.source.next().then(
      (result) => {
        this.pulling = undefined;
        if (result.done) return result;
        this.size += result.value.length;
        if (this.canResend) this.held.push(result.value);
        else this.held = [];
        return result;
      },
      (error) => {
        this.broken = true;
        throw error;
      },
    );
    const result = await this.pulling;
    return result.done ? undefined : result.value;
  }
}
