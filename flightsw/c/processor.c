/* A processor that does only the trigger, in the protocol of
 * docs/reference/processor-protocol.md.
 *
 * Link it with a trigger and a platform. The trigger gets one bin at a time, as it would in flight.
 */
#include <string.h>

#include "grbnet_trigger.h"
#include "platform.h"

enum { END = 0xC0, ESCAPE = 0xDB, ESCAPED_END = 0xDC, ESCAPED_ESCAPE = 0xDD };
enum { OPEN = 1, DATA = 2, DONE = 0x80, DAMAGED = 0x81, NOT_OPEN = 0x82 };
enum { HELLO = 0x10, TRIGGER_SETUP = 0x12, RAW_BINS = 0x13, ESTIMATED_BINS = 0x14 };
enum { IDENTITY = 0x90, TRIGGER_READY = 0x92, SCORES = 0x93, REFUSAL = 0x9F };
enum { VERSION = 1, REQUEST_BYTES = 12, CRC_BYTES = 4, MOST_DATA = 1024, NAME_BYTES = 32 };
enum { MOST_BINS = 64, MOST_COLUMNS = 128, MOST_PARAMETERS = 32 };

static uint32_t crc_table[256];
static uint8_t frame[REQUEST_BYTES + MOST_DATA + CRC_BYTES];
static uint8_t inbox[16 + 10 * MOST_BINS * MOST_COLUMNS], outbox[32 + 10 * MOST_BINS];
static uint32_t inbox_bytes, outbox_bytes;
static uint32_t taken, outbox_offset; /* places in the two streams */
static uint32_t plates, channels;
static void *state;

/* Numbers are big-endian. These two move their pointer on. */
static uint32_t get(const uint8_t **at, int bytes) {
    uint32_t value = 0;
    while (bytes--) value = value << 8 | *(*at)++;
    return value;
}

static void put(uint8_t **at, uint32_t value, int bytes) {
    while (bytes--) *(*at)++ = (uint8_t)(value >> 8 * bytes);
}

static float get_float(const uint8_t **at) {
    union { uint32_t bits; float value; } both = {get(at, 4)};
    return both.value;
}

static double get_double(const uint8_t **at) {
    uint64_t high = get(at, 4);
    union { uint64_t bits; double value; } both = {high << 32 | get(at, 4)};
    return both.value;
}

static void put_float(uint8_t **at, float value) {
    union { float value; uint32_t bits; } both = {value};
    put(at, both.bits, 4);
}

static void put_text(uint8_t **at, const char *text) {
    uint8_t *length = (*at)++;
    for (*length = 0; *text && *length < 255; ++*length) *(*at)++ = (uint8_t)*text++;
}

/* Each of the next three writes its answer at `out`, and returns NULL or why it refuses. */
static const char *greet(uint8_t **out) {
    put(out, IDENTITY, 1);
    put(out, VERSION, 1);
    put(out, 1, 1);
    put(out, MOST_BINS, 2);
    put(out, platform_timer_hz, 4);
    put_text(out, platform_name);
    return NULL;
}

static const char *start(const uint8_t *in, uint8_t **out) {
    static float edges[MOST_COLUMNS + 1];
    static grbnet_parameter parameters[MOST_PARAMETERS];
    grbnet_setup setup = {.channels_kev = edges, .parameters = parameters};
    const char *refusal;
    setup.bin_s = get_double(&in);
    setup.plates = plates = get(&in, 1);
    setup.channels = channels = get(&in, 1);
    if (plates * channels > MOST_COLUMNS) return "plates times channels must be at most 128";
    setup.axes = in;
    in += plates;
    for (uint32_t at = 0; at <= channels; at++) edges[at] = get_float(&in);
    if ((setup.parameter_count = get(&in, 1)) > MOST_PARAMETERS) return "it takes at most 32 parameters";
    for (uint32_t at = 0; at < setup.parameter_count; at++) {
        parameters[at].name = (const char *)in;
        in += NAME_BYTES;
        parameters[at].value = get_double(&in);
    }
    if (grbnet_trigger.version != GRBNET_TRIGGER_VERSION) return "the trigger is for another version of the header";
    if (!(state = platform_memory(grbnet_trigger.state_bytes))) return "the trigger's state does not fit into the memory";
    memset(state, 0, grbnet_trigger.state_bytes);
    if ((refusal = grbnet_trigger_start(state, &setup))) return state = NULL, refusal;
    put(out, TRIGGER_READY, 1);
    put(out, grbnet_trigger.own_background != 0, 1);
    put_float(out, grbnet_trigger.default_threshold);
    put(out, grbnet_trigger.state_bytes, 4);
    return NULL;
}

static const char *score(const uint8_t *in, int raw, uint8_t **out) {
    static float counts[MOST_COLUMNS], first[MOST_COLUMNS], second[MOST_COLUMNS];
    grbnet_bins bin = {1, counts, raw ? first : NULL, raw ? NULL : first, raw ? NULL : second};
    uint32_t count = get(&in, 2), columns = plates * channels, total = 0, worst = 0, found = 0;
    uint8_t *head = *out;
    if (!state || count > MOST_BINS || get(&in, 1) != plates || get(&in, 1) != channels) {
        return "the bins do not fit the setup";
    }
    float least = get_float(&in);
    const uint8_t *firsts = in + 2 * count * columns, *seconds = firsts + 4 * count * columns;
    *out += 15;
    for (uint32_t number = 0; number < count; number++) {
        float value = 0;
        uint32_t window = 0;
        for (uint32_t at = 0; at < columns; at++) counts[at] = (float)get(&in, 2);
        for (uint32_t at = 0; at < (raw ? plates : columns); at++) first[at] = get_float(&firsts);
        for (uint32_t at = 0; at < (raw ? 0 : columns); at++) second[at] = get_float(&seconds);
        uint32_t ticks = platform_timer();
        grbnet_trigger_score(state, &bin, &value, &window);
        ticks = platform_timer() - ticks;
        total += ticks;
        if (ticks > worst) worst = ticks;
        if (!(value < least)) { /* so the host hears of a NaN too */
            put(out, number, 2);
            put(out, window, 4);
            put_float(out, value);
            found++;
        }
    }
    put(&head, SCORES, 1);
    put(&head, total, 4);
    put(&head, worst, 4);
    put(&head, platform_stack_bytes(), 4);
    put(&head, found, 2);
    return NULL;
}

static void answer(void) {
    uint8_t *length = outbox, *out = outbox + 4, kind = inbox[4];
    const char *refusal = "this processor does only the trigger";
    if (kind == HELLO) refusal = greet(&out);
    if (kind == TRIGGER_SETUP) refusal = start(inbox + 5, &out);
    if (kind == RAW_BINS || kind == ESTIMATED_BINS) refusal = score(inbox + 5, kind == RAW_BINS, &out);
    if (refusal) {
        put(&out, REFUSAL, 1);
        put_text(&out, refusal);
    }
    outbox_offset += outbox_bytes;
    outbox_bytes = (uint32_t)(out - outbox);
    put(&length, outbox_bytes - 4, 4);
}

/* The exchange is in lockstep, so one message and one answer are all that it has to hold. */
static void take(const uint8_t *data, uint32_t size) {
    const uint8_t *length = inbox;
    if (size > sizeof inbox - inbox_bytes) return;
    memcpy(inbox + inbox_bytes, data, size);
    inbox_bytes += size;
    taken += size;
    if (inbox_bytes > 4 && inbox_bytes - 4 >= get(&length, 4)) {
        answer();
        inbox_bytes = 0;
    }
}

static uint32_t crc32(const uint8_t *data, uint32_t size) {
    uint32_t crc = ~0u;
    while (size--) crc = crc_table[(crc ^ *data++) & 0xFF] ^ crc >> 8;
    return ~crc;
}

/* Returns the size of the next frame without its CRC, or 0 if it is damaged. */
static uint32_t receive_frame(void) {
    uint32_t size = 0;
    for (uint8_t byte, last = END; (byte = platform_receive()) != END || !size; last = byte) {
        if (byte == END || byte == ESCAPE) continue;
        if (size < sizeof frame) frame[size] = last != ESCAPE ? byte : byte == ESCAPED_END ? END : ESCAPE;
        size++;
    }
    if (size < REQUEST_BYTES + CRC_BYTES || size > sizeof frame) return 0;
    const uint8_t *crc = frame + size - CRC_BYTES;
    return get(&crc, 4) == crc32(frame, size - CRC_BYTES) ? size - CRC_BYTES : 0;
}

static void reply(uint32_t status, uint32_t tag, uint32_t wanted, uint32_t room) {
    uint8_t *out = frame;
    put(&out, status, 1);
    put(&out, tag, 1);
    put(&out, taken, 4);
    put(&out, wanted, 4);
    for (uint32_t at = wanted - outbox_offset; at < outbox_bytes && room--; at++) *out++ = outbox[at];
    put(&out, crc32(frame, (uint32_t)(out - frame)), 4);
    platform_send(END);
    for (const uint8_t *at = frame; at < out; at++) {
        if (*at == END || *at == ESCAPE) platform_send(ESCAPE);
        platform_send(*at == END ? ESCAPED_END : *at == ESCAPE ? ESCAPED_ESCAPE : *at);
    }
    platform_send(END);
    platform_send(END);
}

void processor_serve(void) {
    int open = 0;
    for (uint32_t byte = 0; byte < 256; byte++) {
        crc_table[byte] = byte;
        for (int bit = 0; bit < 8; bit++) crc_table[byte] = crc_table[byte] >> 1 ^ (crc_table[byte] & 1) * 0xEDB88320u;
    }
    for (;;) {
        const uint8_t *in = frame;
        uint32_t size = receive_frame(), kind = get(&in, 1), tag = get(&in, 1);
        uint32_t offset = get(&in, 4), wanted = get(&in, 4), room = get(&in, 2);
        if (!size || (kind != OPEN && kind != DATA)) {
            reply(DAMAGED, 0, 0, 0);
        } else if (kind == OPEN) {
            open = 1;
            inbox_bytes = outbox_bytes = taken = outbox_offset = 0;
            reply(DONE, tag, 0, 0);
        } else if (!open) {
            reply(NOT_OPEN, tag, 0, 0);
        } else {
            if (offset == taken) take(in, size - REQUEST_BYTES);
            reply(DONE, tag, wanted, room);
        }
    }
}
