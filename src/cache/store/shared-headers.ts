import { Memo } from '../../base/memo.ts';
import { preparedField } from '../../http/field.ts';
import { HeaderList } from '../../http/headers.ts';

/** Most answers of a site have the same stored headers. Holding those once saves memory, and a hit finds them in the processor's cache. */
export class SharedHeaders {
  private readonly lists = new Memo<HeaderList>(1024);

  /** An equal list that is ready to be sent, and what it costs if no earlier answer had it. */
  share(headers: HeaderList): { readonly headers: HeaderList; readonly ownBytes: number } {
    const text = headers.flat.join('\n');
    const known = this.lists.get(text);
    if (known) return { headers: known, ownBytes: 0 };
    const prepared = HeaderList.withNameBits(headers.fields.map(({ name, value }) => preparedField(name, value)));
    return { headers: this.lists.set(text, prepared), ownBytes: 2 * text.length + 160 * headers.fields.length };
  }
}
