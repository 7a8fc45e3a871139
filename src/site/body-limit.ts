import type { RequestContent } from '../http/message.ts';

/** Applies `LimitRequestBody` to a body that did not say its length. */
export class LimitedBody implements RequestContent {
  isTooLarge = false;

  constructor(
    private readonly body: RequestContent,
    private readonly limit: number,
  ) {}

  get isComplete(): boolean | undefined {
    return this.body.isComplete;
  }

  async *[Symbol.asyncIterator](): AsyncGenerator<Buffer> {
    let size = 0;
    for await (const chunk of this.body) {
      size += chunk.length;
      this.isTooLarge ||= size > this.limit;
      if (size > this.limit) throw new Error('the body is over LimitRequestBody');
      yield chunk;
    }
  }
}
