/* A run-length codec for the plugin ABI of section 13. The macros build its faulty variants. */
#include <stdint.h>

#ifndef ABI
#define ABI 1
#endif
#ifndef UUID
#define UUID {0xaa, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15}
#endif
#ifndef DECODED
#define DECODED(byte) (byte)
#endif
#ifndef REPORTED
#define REPORTED(length) (length)
#endif
#ifndef BOUND
#define BOUND bound
#endif
#ifndef REGISTERED
#define REGISTERED &plugin
#endif

/* The level is the longest run. */
static int32_t compress(const uint8_t *in, uint32_t in_len, uint8_t *out, uint32_t *out_len, int32_t level) {
    uint32_t used = 0;
    if (level < 1 || level > 255) return -3;
    for (uint32_t at = 0, run; at < in_len; at += run) {
        for (run = 1; at + run < in_len && run < (uint32_t)level && in[at + run] == in[at]; run++) {}
        if (*out_len - used < 2) return -1;
        out[used++] = run;
        out[used++] = in[at];
    }
    *out_len = used;
    return 0;
}

static int32_t decompress(const uint8_t *in, uint32_t in_len, uint8_t *out, uint32_t *out_len) {
    uint32_t used = 0;
    if (in_len % 2) return -2;
    for (uint32_t at = 0; at < in_len; at += 2) {
        if (*out_len - used < in[at]) return -1;
        for (int n = 0; n < in[at]; n++) out[used++] = DECODED(in[at + 1]);
    }
    *out_len = REPORTED(used);
    return 0;
}

static uint32_t bound(uint32_t length) { return 2 * length; }

static const struct __attribute__((packed)) {
    uint8_t uuid[16];
    uint32_t short_id, abi_version;
    int32_t (*compress)(const uint8_t *, uint32_t, uint8_t *, uint32_t *, int32_t);
    int32_t (*decompress)(const uint8_t *, uint32_t, uint8_t *, uint32_t *);
    uint32_t (*compress_bound)(uint32_t);
} plugin = {UUID, 77, ABI, compress, decompress, BOUND};

const void *sixcy_codec_register(void) { return REGISTERED; }
